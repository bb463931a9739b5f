# A simulated 33-bus feeder and the service, over TLS with a certificate for each device:
#   docker compose up --build
# The same with two services on PostgreSQL, and Dask:
#   POSTGRES_PASSWORD=... docker compose --profile fleet up --build fleet-a fleet-b
x-gridprobe: &gridprobe
  build: .
  init: true
  cap_drop: [ALL]

x-fleet-service: &fleet-service
  <<: *gridprobe
  profiles: [fleet]
  command: >
    run configs/baran-wu-33.yaml --broker mqtts://mosquitto:8883
    --credentials /secrets/clients/service --data-dir /data --http 0.0.0.0:8080 --now
    --database postgresql://gridprobe@postgres/gridprobe --workers tcp://dask-scheduler:8786
  environment:
    PGPASSWORD: ${POSTGRES_PASSWORD:-}
  restart: unless-stopped
  networks: [default, backend]
  volumes:
    - service:/secrets/clients/service:ro
    - data:/data
  depends_on:
    mosquitto: {condition: service_started}
    simulator: {condition: service_started}
    dask-worker: {condition: service_started}
    postgres: {condition: service_healthy}

services:
  # Runs once before the others. Later runs keep the credentials that exist.
  credentials:
    <<: *gridprobe
    command: broker-config configs/baran-wu-33.yaml --out /secrets --host mosquitto --port 8883
    network_mode: none
    volumes:
      - authority:/secrets/authority
      - broker:/secrets/broker
      - devices:/secrets/clients
      - service:/secrets/clients/service

  mosquitto:
    image: eclipse-mosquitto:2
    user: "1883"
    command: mosquitto -c /secrets/broker/mosquitto.conf
    restart: unless-stopped
    ulimits:
      nofile: 65536 # one for each connection
    volumes:
      - broker:/secrets/broker:ro
    depends_on:
      credentials:
        condition: service_completed_successfully

  service:
    <<: *gridprobe
    command: >
      run configs/baran-wu-33.yaml --broker mqtts://mosquitto:8883
      --credentials /secrets/clients/service --data-dir /data --http 0.0.0.0:8080 --now
    ports:
      - 127.0.0.1:8080:8080 # the token: docker compose exec service cat /data/http-token
    restart: unless-stopped
    volumes:
      - service:/secrets/clients/service:ro
      - data:/data
    depends_on: [mosquitto]

  simulator:
    <<: *gridprobe
    command: >
      simulate configs/baran-wu-33.yaml --broker mqtts://mosquitto:8883
      --credentials /secrets/clients
    restart: unless-stopped
    volumes:
      - devices:/secrets/clients:ro
    depends_on: [mosquitto]

  fleet-a:
    <<: *fleet-service
    hostname: fleet-a
    ports: ["127.0.0.1:8081:8080"]

  fleet-b:
    <<: *fleet-service
    hostname: fleet-b
    ports: ["127.0.0.1:8082:8080"]

  postgres:
    image: postgres:17
    profiles: [fleet]
    environment:
      POSTGRES_USER: gridprobe
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-} # it refuses to start with none
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username gridprobe
      interval: 2s
      retries: 30
    restart: unless-stopped
    networks: [backend]
    volumes:
      - postgres:/var/lib/postgresql/data

  dask-scheduler:
    <<: *gridprobe
    profiles: [fleet]
    entrypoint: dask
    command: scheduler --host dask-scheduler --port 8786 --no-dashboard
    environment:
      DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL: 30s
    restart: unless-stopped
    networks: [backend]

  dask-worker:
    <<: *gridprobe
    profiles: [fleet]
    entrypoint: dask
    command: >
      worker tcp://dask-scheduler:8786 --nworkers 2 --nthreads 1 --no-dashboard
      --preload orchestrator.service.numerics
    restart: unless-stopped
    networks: [backend]
    depends_on: [dask-scheduler]

networks:
  backend: # Dask runs whatever it is sent, so the devices' network must not reach it
    internal: true

volumes:
  postgres:
  authority:
  broker:
  devices:
  service:
  data:
