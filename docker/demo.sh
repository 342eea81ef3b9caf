#!/usr/bin/env bash
# Usage: [RANKS=2] [TAG=v0.11.0] docker/demo.sh [DEMO [FLAGS...]]
# Builds the image and runs a demo in it. The pictures appear in ./out on the host.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
docker build --quiet --build-arg "TAG=${TAG:-v0.11.0}" -f "$checkout/docker/Dockerfile" \
  -t tv_dolfinx "$checkout"
mkdir -p out
docker run --rm --shm-size 1g --user "$(id -u):$(id -g)" --env HOME=/tmp \
  --volume "$PWD/out:/work/out" tv_dolfinx \
  ${RANKS:+mpirun -n "$RANKS"} python3 "/opt/tv_dolfinx/demos/${1:-castle}.py" "${@:2}"
