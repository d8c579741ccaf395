# On Kubernetes, this has the Prometheus Operator scrape Ray's head, which exports a run's gauges.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: somtab
  labels:
    # kube-prometheus-stack reads only the monitors that carry the name of its Helm release.
    release: prometheus
spec:
  selector:
    matchLabels: {app: somtab-ray, ray.io/node-type: head}
  podMetricsEndpoints:
    - port: metrics
      interval: 30s
