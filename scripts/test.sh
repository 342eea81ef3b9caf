#!/usr/bin/env bash
# Usage: test.sh PYTHON [FOLDER [short|long|versions]]
# Runs pytest serially, shared between two processes, and then on three ranks, each with a
# time limit. PYTEST_ADDOPTS=--every-case gives the ranks every case of every test.
# The short part leaves the scripts, and all but a sample of the tests on ranks, to the long part.
# The part named versions has only the tests with that marker.
set -euo pipefail
python=$1 tests=${2:-tests} part=${3:-}
cd "$(dirname "$0")/.."
PATH=$(dirname "$(command -v "$python")"):$PATH
PATH=$(realpath "${PATH%%:*}"):$PATH

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Forms are compiled without optimisation, which shortens a first run.
export XDG_CONFIG_HOME=$PWD/tests/config
# Three ranks may have to share fewer cores, so a waiting rank must give way; and may run as root.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=16
export MPIR_CVAR_ENABLE_HEAVY_YIELD=1  # MPICH 4.3 has only this.
export OMPI_MCA_mpi_yield_when_idle=1 OMPI_MCA_rmaps_base_oversubscribe=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

logs=$(mktemp -d)
trap 'rm -r "$logs"' EXIT
limit=(timeout --kill-after 10 2400)
pytest=("$python" -m pytest -q -rfEs -p no:cacheprovider "$tests")
markers="" on_ranks=()
case $part in
  short) markers="not scripts" on_ranks=(--part short) ;;
  long) markers=scripts on_ranks=(--part long) ;;
  versions) markers=versions on_ranks=(-m versions) ;;
esac

echo "== $tests, serially"
status=0
"${limit[@]}" "${pytest[@]}" -m "$markers" --queue="$logs" >"$logs/second" 2>&1 &
"${limit[@]}" "${pytest[@]}" -m "$markers" --queue="$logs" || status=$?
wait $! || status=$?
cat "$logs/second"
[ $status -eq 0 ] || exit $status

echo "== $tests, on three ranks"
on_three_ranks() {
  local folder=$logs/$1 status=0
  mkdir "$folder"
  # After a failure the ranks may be out of step, so the first one ends the run.
  # shellcheck disable=SC2016  # Each rank's own shell expands these.
  "${limit[@]}" mpiexec -n 3 bash -c \
    'exec "${@:2}" -x >"$1/rank-${PMI_RANK:-${PMIX_RANK:-$$}}" 2>&1' - "$folder" \
    "${pytest[@]}" "${on_ranks[@]}" </dev/null || status=$?
  local ranks=("$folder"/rank-*)
  if [ $status -eq 0 ]; then cat "${ranks[0]}"; else tail -n 80 "${ranks[@]}"; fi
  return $status
}
if [ "$part" != long ]; then
  on_three_ranks only
  exit
fi
# Ranks mostly wait for each other, so two runs share the files of the long part.
mkdir "$logs/queue"
on_ranks+=(--queue="$logs/queue")
on_three_ranks other &
on_three_ranks first || status=$?
wait $! || status=$?
exit $status
