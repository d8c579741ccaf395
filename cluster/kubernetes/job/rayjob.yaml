# One run that is started again, on a new cluster, whenever its driver or its head dies.
# Replace REGISTRY and DIGEST, and check the trainer's nodeSelector. It needs ../settings.yaml and ../mlflow.yaml.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: somtab-paper
spec:
  # A run that stops unfinished would otherwise exit with 0, and be taken for done.
  entrypoint: python ray_jobs/pretrain.py paper run.name=paper run.unfinished_exit_status=75
  # Each attempt resumes from the last checkpoint.
  backoffLimit: 20
  # The pod that follows the job's log may be evicted, which must not cost an attempt.
  submitterConfig:
    backoffLimit: 20
  shutdownAfterJobFinishes: true
  # Retries need a cluster of the job's own. This is that of ../raycluster.yaml, whose comments explain it.
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 600
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        metadata:
          labels: &labels {app: somtab-ray}
          annotations: &stay
            cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
        spec:
          restartPolicy: Never
          containers:
            - name: ray
              image: &image REGISTRY/somtab@sha256:DIGEST
              envFrom:
                - configMapRef: {name: somtab}
                - secretRef: {name: somtab-s3, optional: true}
                - secretRef: {name: somtab-webhook, optional: true}
              env: &no-gpu
                - {name: NVIDIA_VISIBLE_DEVICES, value: void}
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
                - {name: metrics, containerPort: 8080}
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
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
            terminationGracePeriodSeconds: 120
            nodeSelector:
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
