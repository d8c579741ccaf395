# Ray for the paper's run on Google Cloud, whose a2-highgpu-4g is the paper's four 40 GB A100s.
# Replace PROJECT, VM_IMAGE, REGISTRY, BUCKET and MLFLOW_IP, then:
#   ray up cluster/vm/gcp.yaml
#   ray dashboard cluster/vm/gcp.yaml     forwards the dashboard to 127.0.0.1:8265 over SSH
cluster_name: somtab
auth_mode: token
max_workers: 9
# Longer than a restart of the train workers, so that one does not cost the GPU node.
idle_timeout_minutes: 10

provider:
  type: gcp
  project_id: PROJECT
  region: us-central1
  availability_zone: us-central1-a

auth:
  ssh_user: ubuntu

docker:
  image: REGISTRY/somtab:latest
  container_name: somtab
  pull_before_run: true
  run_options:
    # The launcher copies its files into the container as root.
    - --user=root
    - --ulimit=nofile=65536:65536
    - --env=RAY_enable_autoscaler_v2=1
    - --env=SOMTAB_RECIPE=paper
    - --env=SOMTAB_STORAGE=s3://BUCKET/runs
    # What the node types below can grow to, together.
    - --env=SOMTAB_CLUSTER_LIMITS=CPU=112,GPU=4
    - --env=MLFLOW_TRACKING_URI=http://MLFLOW_IP:5000

# An AWS configuration file for every node. Under [default] it gives aws_access_key_id and
# aws_secret_access_key for this one bucket, the region, and endpoint_url for a service other than AWS.
file_mounts:
  ~/.aws/config: ~/.aws/somtab-config

head_node_type: head
available_node_types:
  # The driver, the task queue and the scoring run here. With no CPU declared, no worker does.
  head:
    resources: {CPU: 0}
    node_config:
      machineType: n2-standard-4
      disks: &disks
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 200
            # It needs Docker, NVIDIA's container toolkit, and driver 580 or later.
            sourceImage: projects/PROJECT/global/images/VM_IMAGE

  # Pending prior actors grow this group. Its machines may be lost at any time.
  prior:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 8}
    node_config:
      machineType: n2-standard-8
      disks: *disks
      scheduling:
        preemptible: true

  # The label keeps prior actors off this machine's cores.
  train:
    min_workers: 0
    max_workers: 1
    resources: {CPU: 48, GPU: 4}
    labels:
      somtab/role: train
    node_config:
      machineType: a2-highgpu-4g
      disks: *disks
      scheduling:
        onHostMaintenance: TERMINATE

setup_commands: []
head_setup_commands:
  - pip install cryptography google-api-python-client

# `ray stop` acts inside the node's own container. A job without --working-dir runs in /opt/somtab.
head_start_ray_commands:
  - ray stop
  - >-
    cd /opt/somtab && ray start --head --port=6379 --num-cpus=0 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - cd /opt/somtab && ray start --address=$RAY_HEAD_IP:6379
