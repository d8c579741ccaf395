# A standing Ray cluster for the paper's run, on KubeRay 1.6 or later. For a run that nobody watches, use job/rayjob.yaml.
# Replace REGISTRY and DIGEST, and check the trainer's nodeSelector.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: somtab
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    # Longer than a restart of the train workers, so that one does not cost the GPU node.
    idleTimeoutSeconds: 600

  # The driver, the task queue and the scoring run here. With no CPU declared, no worker does.
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
    template:
      metadata:
        # MLflow's NetworkPolicy and Prometheus find the pods by this label.
        labels: &labels {app: somtab-ray}
        annotations: &stay
          cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
      spec:
        restartPolicy: Never
        containers:
          - name: ray
            # By digest, so that a node which joins in the third week runs the code of the first.
            image: &image REGISTRY/somtab@sha256:DIGEST
            envFrom:
              - configMapRef: {name: somtab}
              - secretRef: {name: somtab-s3, optional: true}
              - secretRef: {name: somtab-webhook, optional: true}
            env: &no-gpu
              # The CUDA base image would otherwise show a pod all of its machine's GPUs.
              - {name: NVIDIA_VISIBLE_DEVICES, value: void}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
              - {name: metrics, containerPort: 8080}
            resources:
              requests: {cpu: "4", memory: 16Gi}
              limits: {cpu: "4", memory: 16Gi}

  workerGroupSpecs:
    # Pending prior actors grow this group. Its pods may be lost at any time, so spot nodes suit it.
    - groupName: prior
      replicas: 0
      minReplicas: 0
      maxReplicas: 8
      rayStartParams: {}
      template:
        metadata:
          labels: *labels
        spec:
          restartPolicy: Never
          containers:
            - name: ray
              image: *image
              envFrom: &settings
                - configMapRef: {name: somtab}
                - secretRef: {name: somtab-s3, optional: true}
              env: *no-gpu
              resources:
                requests: {cpu: "8", memory: 16Gi}
                limits: {cpu: "8", memory: 16Gi}

    # Four A100s in one pod. The label keeps prior actors off its cores.
    - groupName: train
      replicas: 0
      minReplicas: 0
      maxReplicas: 1
      labels:
        somtab/role: train
      rayStartParams: {}
      template:
        metadata:
          labels: *labels
          annotations: *stay
        spec:
          restartPolicy: Never
          # An evicted pod drains its Ray node for 100 of these seconds, in which the run saves a checkpoint.
          terminationGracePeriodSeconds: 120
          nodeSelector:
            # As NVIDIA's GPU operator labels nodes. On GKE: cloud.google.com/gke-accelerator: nvidia-tesla-a100
            nvidia.com/gpu.product: NVIDIA-A100-SXM4-40GB
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray
              image: *image
              envFrom: *settings
              env:
                - {name: RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S, value: "100"}
              resources:
                requests: {cpu: "32", memory: 128Gi, nvidia.com/gpu: "4"}
                limits: {cpu: "32", memory: 128Gi, nvidia.com/gpu: "4"}
