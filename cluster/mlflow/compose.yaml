# MLflow with Postgres and S3 on one machine. With the variables below set in the shell:
#   docker compose -f cluster/mlflow/compose.yaml up -d                 an S3 bucket that you have
#   docker compose -f cluster/mlflow/compose.yaml --profile s3 up -d    an S3 service of its own too
#
# POSTGRES_PASSWORD, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY   required
# SERVICE_IP         the private address that Ray's nodes use. Default: 127.0.0.1, this machine only
# AWS_ENDPOINT_URL   unset for AWS, and http://s3:8333 with the s3 profile
# SOMTAB_BUCKET      default: somtab
name: somtab

x-aws: &aws
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?set the S3 access key}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?set the S3 secret key}
  AWS_DEFAULT_REGION: ${AWS_DEFAULT_REGION:-us-east-1}

services:
  postgres:
    image: postgres:17.6
    restart: unless-stopped
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a database password}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=mlflow]
      interval: 5s
      retries: 20

  mlflow:
    build: .
    restart: unless-stopped
    depends_on:
      postgres: {condition: service_healthy}
    command:
      - mlflow
      - server
      - --host=0.0.0.0
      - --port=5000
      - --backend-store-uri=postgresql+psycopg2://mlflow@postgres/mlflow
      - --artifacts-destination=s3://${SOMTAB_BUCKET:-somtab}/mlflow
      # The server answers 403 to any other Host header. Add each name that clients use.
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*,${SERVICE_IP:-127.0.0.1}:5000
      # The page's own requests get 403 unless the address in the browser is localhost or one of these.
      - --cors-allowed-origins=http://mlflow:5000,http://${SERVICE_IP:-127.0.0.1}:5000
    environment:
      <<: *aws
      AWS_ENDPOINT_URL:
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a database password}
    ports:
      - ${SERVICE_IP:-127.0.0.1}:5000:5000

  s3:
    profiles: [s3]
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    command: [server, -dir=/data, -s3, -s3.port=8333, -master.volumeSizeLimitMB=1024, -volume.max=0]
    environment: *aws
    volumes:
      - s3:/data
    ports:
      - ${SERVICE_IP:-127.0.0.1}:8333:8333

  bucket:
    profiles: [s3]
    build: .
    restart: on-failure:20
    depends_on: [s3]
    environment:
      <<: *aws
      AWS_ENDPOINT_URL: http://s3:8333
      BUCKET: ${SOMTAB_BUCKET:-somtab}
    command:
      - python
      - -c
      - |
        import os, boto3
        s3, name = boto3.client("s3"), os.environ["BUCKET"]
        if name not in [bucket["Name"] for bucket in s3.list_buckets().get("Buckets", [])]:
            s3.create_bucket(Bucket=name)

volumes:
  postgres:
  s3:
