# A simulated 33-bus feeder and the service, over TLS with a certificate for each device:
#   docker compose up --build
x-gridprobe: &gridprobe
  build: .
  init: true
  cap_drop: [ALL]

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

volumes:
  authority:
  broker:
  devices:
  service:
  data:
