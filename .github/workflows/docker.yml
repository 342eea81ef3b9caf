name: Tests in the official image

on:
  push:
    branches: [main]
  pull_request:

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        tag: [v0.8.0, v0.9.0, v0.10.0, v0.11.0, nightly]
    continue-on-error: ${{ matrix.tag == 'nightly' }}
    steps:
      - uses: actions/checkout@v4
      - name: Build
        run: >
          docker build -f docker/Dockerfile -t tv_dolfinx
          --build-arg TAG=${{ matrix.tag }} --build-arg EXTRA=test .
      - name: Test, serially and on three ranks
        run: docker run --rm --shm-size 1g tv_dolfinx /opt/tv_dolfinx/scripts/test.sh python3
      - name: Run the demo as a user would
        run: TAG=${{ matrix.tag }} RANKS=2 docker/demo.sh castle && test -s out/castle.png
