FROM python:3.11-slim

WORKDIR /app
COPY pyproject.toml README.md ./
COPY orchestrator orchestrator
COPY simulators simulators
COPY configs configs
RUN pip install --no-cache-dir ".[all]"

# Mosquitto's image has this user id, so the broker can read the keys that broker-config writes.
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 1883 --create-home gridprobe \
    && install -d -o gridprobe -m 700 /data /secrets /secrets/authority /secrets/broker \
        /secrets/clients /secrets/clients/service
USER gridprobe

ENTRYPOINT ["gridprobe"]
CMD ["--help"]
