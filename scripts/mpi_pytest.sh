#!/usr/bin/env bash
# Run the tests marked `mpi` on several ranks.
# Usage: [SOCKETS=1] scripts/mpi_pytest.sh RANKS [pytest options]
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$(cd "${VENV:-.venv}" && pwd)/bin:$PATH

ranks=${1:?give the number of ranks}
shift
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT

# A rank that polls with MPI_Test, as DOLFINx does for each mesh, never yields its core unless
# MPICH throttles it. With more ranks than cores, each such wait would take a whole time slice.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100

# Where the ranks far outnumber the cores, let them sleep in their other waits too.
if ((ranks > 2 * $(getconf _NPROCESSORS_ONLN))); then
  export MPIR_CVAR_ENABLE_HEAVY_YIELD=${MPIR_CVAR_ENABLE_HEAVY_YIELD:-1}
fi

# As between machines: MPICH shares no memory, and sends by TCP on the loopback interface.
if [[ ${SOCKETS:-0} == 1 ]]; then
  export MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=lo
fi

# Ranks that share a terminal garble each other, so all but rank 0 write to a file.
# shellcheck disable=SC2016 # each rank expands these itself
per_rank='
  rank=${PMI_RANK:-$OMPI_COMM_WORLD_RANK}
  if ((rank > 0)); then exec >"$0/$rank" 2>&1; fi
  exec python -u -m pytest -m mpi -p no:cacheprovider "$@"'

status=0
mpirun -n "$ranks" bash -c "$per_rank" "$logs" "$@" || status=$?
if ((status != 0)); then
  for log in "$logs"/*; do
    [[ -s $log ]] || continue
    printf '\n---------- rank %s ----------\n' "${log##*/}"
    cat "$log"
  done
  printf '\nThe tests failed on at least one of %s ranks.\n' "$ranks" >&2
fi
exit "$status"
