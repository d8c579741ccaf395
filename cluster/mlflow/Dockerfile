# The MLflow server with its Postgres and S3 drivers:
#   docker build -t REGISTRY/somtab-mlflow cluster/mlflow
FROM python:3.12-slim
RUN pip install --no-cache-dir mlflow==3.18.2 boto3 psycopg2-binary \
    && useradd --create-home --uid 1000 mlflow
ENV MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI="" MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
USER 1000
WORKDIR /home/mlflow
