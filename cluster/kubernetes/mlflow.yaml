# MLflow with Postgres, and artifacts in S3. Replace REGISTRY; the image is cluster/mlflow/Dockerfile.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mlflow
spec:
  replicas: 1
  selector:
    matchLabels: {app: mlflow}
  template:
    metadata:
      labels: {app: mlflow}
    spec:
      # A Service named mlflow would otherwise set MLFLOW_PORT, which the server reads, to a URL.
      enableServiceLinks: false
      containers:
        - name: mlflow
          image: REGISTRY/somtab-mlflow:3.18.2
          command:
            - mlflow
            - server
            - --host=0.0.0.0
            - --port=5000
            - --backend-store-uri=postgresql+psycopg2://mlflow@postgres/mlflow
            - --artifacts-destination=$(MLFLOW_ARTIFACTS_DESTINATION)
            # The server answers 403 to any other Host header. Add each name that clients use.
            - --allowed-hosts=mlflow:5000,mlflow.$(NAMESPACE).svc.cluster.local:5000,localhost:*,127.0.0.1:*
            # The page's own requests get 403 unless the address in the browser is localhost or one of these.
            - --cors-allowed-origins=http://mlflow:5000,http://mlflow.$(NAMESPACE).svc.cluster.local:5000
          envFrom:
            - configMapRef: {name: somtab}
            - secretRef: {name: somtab-s3, optional: true}
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: somtab-postgres, key: password}
          ports:
            - containerPort: 5000
          readinessProbe:
            httpGet: {path: /health, port: 5000}
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {memory: 4Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mlflow
spec:
  selector: {app: mlflow}
  ports:
    - port: 5000
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  replicas: 1
  selector:
    matchLabels: {app: postgres}
  template:
    metadata:
      labels: {app: postgres}
    spec:
      containers:
        - name: postgres
          image: postgres:17.6
          env:
            - {name: POSTGRES_USER, value: mlflow}
            # Below the mount, whose lost+found would stop the first start.
            - {name: PGDATA, value: /var/lib/postgresql/data/mlflow}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: somtab-postgres, key: password}
          ports:
            - containerPort: 5432
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1, --username=mlflow]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  selector: {app: postgres}
  ports:
    - port: 5432
---
# MLflow has no log-in, so only the Ray cluster's pods may reach it. `kubectl port-forward` still works.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mlflow
spec:
  podSelector:
    matchLabels: {app: mlflow}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: somtab-ray}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: postgres
spec:
  podSelector:
    matchLabels: {app: postgres}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: mlflow}
