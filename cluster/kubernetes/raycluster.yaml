# Ray for the paper's run, on KubeRay 1.6 or later. Replace REGISTRY, and check the trainer's nodeSelector.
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
        annotations: &stay
          cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
      spec:
        restartPolicy: Never
        containers:
          - name: ray
            image: &image REGISTRY/somtab:latest
            envFrom: &settings
              - configMapRef: {name: somtab}
              - secretRef: {name: somtab-s3, optional: true}
            env: &no-gpu
              # The CUDA base image would otherwise show a pod all of its machine's GPUs.
              - {name: NVIDIA_VISIBLE_DEVICES, value: void}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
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
        spec:
          restartPolicy: Never
          containers:
            - name: ray
              image: *image
              envFrom: *settings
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
          annotations: *stay
        spec:
          restartPolicy: Never
          nodeSelector:
            # As NVIDIA's GPU operator labels nodes. On GKE: cloud.google.com/gke-accelerator: nvidia-tesla-a100
            nvidia.com/gpu.product: NVIDIA-A100-SXM4-40GB
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray
              image: *image
              envFrom: *settings
              resources:
                requests: {cpu: "32", memory: 128Gi, nvidia.com/gpu: "4"}
                limits: {cpu: "32", memory: 128Gi, nvidia.com/gpu: "4"}
