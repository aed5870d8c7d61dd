# Untested: it has never been run. Three workers, one database and one broker.
#
#   export DATABASE_PASSWORD=...
#   docker compose up --build
#   docker compose run --rm worker publish fleet.order.placed '{"id": 1, "amount": 30}'
services:
  worker:
    build: { context: ../.., dockerfile: examples/cluster/Containerfile }
    deploy: { replicas: 3 }
    environment:
      PERDURE_STORE: postgresql://perdure@postgres/perdure
      PERDURE_PASSWORD_FILE: /run/secrets/database
      PERDURE_NATS: nats://nats:4222
    secrets: [database]
    depends_on: [postgres, nats]
    restart: unless-stopped
    stop_grace_period: 20s # longer than --drain

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: perdure
      POSTGRES_PASSWORD_FILE: /run/secrets/database
    secrets: [database]
    volumes: ["postgres:/var/lib/postgresql/data"]

  nats:
    image: nats:2
    command: ["--jetstream", "--store_dir", "/data"]
    volumes: ["nats:/data"]

secrets:
  database: { environment: DATABASE_PASSWORD }

volumes:
  postgres:
  nats:
