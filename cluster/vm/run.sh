#!/usr/bin/env bash
# Runs `somtab pretrain` on Ray's VM launcher until it finishes, as a RayJob does on Kubernetes.
#   cluster/vm/run.sh CONFIG [RECIPE] [key=value ...]
# Start it on a machine that outlives the cluster. Each attempt brings the head up if it cannot run a job, and then
# follows the job, or submits it if it is not running. SOMTAB_ATTEMPTS and SOMTAB_RETRY_SECONDS bound and pace that.
set -uo pipefail
attempts=${SOMTAB_ATTEMPTS:-20} pause=${SOMTAB_RETRY_SECONDS:-60}
if [[ ! -f ${1:-} || ! $attempts =~ ^[1-9][0-9]*$ || ! $pause =~ ^[0-9]+$ ]]; then
  echo "usage: [SOMTAB_ATTEMPTS=20] [SOMTAB_RETRY_SECONDS=60] $0 CONFIG.yaml [RECIPE] [key=value ...]" >&2
  exit 2
fi
config=$1
shift
submit=$(printf '%q ' python cluster/vm/submit.py "$@")
trap 'echo "The job goes on. The same command follows it again." >&2; exit 130' INT

for ((attempt = 1; ; attempt++)); do
  echo "$(date '+%F %T') Attempt $attempt of $attempts."
  if ray exec "$config" 'ray job submit -- true' >/dev/null 2>&1 || ray up --yes "$config"; then
    ray exec "$config" "$submit" && exit 0
  fi
  if ((attempt == attempts)); then
    echo "error: the run did not finish in $attempts attempts. The same command resumes it." >&2
    exit 1
  fi
  sleep "$pause"
done
