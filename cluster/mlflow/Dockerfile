# The MLflow server with its Postgres and S3 drivers:
#   docker build -t REGISTRY/somtab-mlflow:3.18.2 cluster/mlflow
FROM python:3.12.11-slim-bookworm
RUN pip install --no-cache-dir mlflow==3.18.2 boto3==1.45.5 psycopg2-binary==2.9.13 \
    && useradd --create-home --uid 1000 mlflow
ENV MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI="" MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
# Google Cloud Storage refuses the checksums that boto3 sends by default.
ENV AWS_REQUEST_CHECKSUM_CALCULATION=when_required AWS_RESPONSE_CHECKSUM_VALIDATION=when_required
USER 1000
WORKDIR /home/mlflow
