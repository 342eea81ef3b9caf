name: Tests on conda-forge's builds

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
        # The empty name is the stack of environment.yml.
        stack: ["", "0.8", "0.9", "0.10", complex, legacy]
    env:
      STACK: ${{ matrix.stack }}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - name: Install the driver that draws without a display
        run: sudo scripts/system-packages.sh libegl1 libgl1 libgl1-mesa-dri
      - name: Set up, and check that the stack runs on OpenBLAS
        run: |
          make setup STACK="$STACK"
          ".venv${STACK:+-$STACK}/bin/python" -m threadpoolctl -i scipy.linalg | grep '"openblas"'
      - name: Test, serially and on three ranks
        run: make test STACK="$STACK"
      - name: Run the demos, the manual and more cases on ranks
        if: matrix.stack != 'complex' && matrix.stack != 'legacy'
        run: make test-long STACK="$STACK"
