# The image of every Ray node. From the repository's root:
#   docker build -f cluster/Dockerfile --build-arg SOMTAB_COMMIT=$(git describe --always --dirty) -t REGISTRY/somtab .
# `--target dependencies` leaves somtab itself out, for jobs that bring it with --working-dir.

# The major version must be that of the CUDA which torch's wheel was built with.
ARG CUDA=13.0.2

FROM nvidia/cuda:${CUDA}-devel-ubuntu24.04 AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1
WORKDIR /build
COPY cluster/gpu/wheels.txt constraints.txt ./
RUN pip install --no-deps --only-binary :all: -r wheels.txt
# These two compile against the torch above, so they are built without isolation.
ARG MAX_JOBS=4
RUN pip install --no-deps --no-build-isolation -c constraints.txt causal-conv1d mamba-ssm && pip check

FROM nvidia/cuda:${CUDA}-base-ubuntu24.04 AS dependencies
# Triton and somtab compile with gcc. KubeRay's probes use wget, and the VM launcher ssh and rsync.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev openssh-client python3-dev rsync wget \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
# `ray job stop` allows a job 3 s otherwise, too few to finish a step and save a checkpoint.
ENV RAY_JOB_STOP_WAIT_TIME_S=120
# A job that is submitted without --working-dir runs here.
WORKDIR /opt/somtab
USER 1000

FROM dependencies AS somtab
USER 0
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY cluster/vm/submit.py cluster/vm/
COPY configs configs
COPY ray_jobs ray_jobs
COPY somtab somtab
# The build has no .git, so the commit that runs record is given from outside.
ARG SOMTAB_COMMIT
# The source is then removed, since a job in this folder would import it instead of the package that knows its commit.
RUN pip install --no-cache-dir --no-deps --no-build-isolation . && rm -r somtab
USER 1000
