# The demo town in three containers: daemon, simulated PLC and InfluxDB.
#   docker compose --file config/deploy/compose.yaml up --build
# The console is at http://localhost:8750, and the metrics at http://localhost:9750/metrics.

name: hydrohelm

x-hydrohelm: &hydrohelm
  build: ../..
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped  # a daemon that hangs ends itself

services:
  daemon:
    <<: *hydrohelm
    depends_on: [plc, influxdb]
    stop_grace_period: 3m  # time to end a slow dispatch, and to hand control back
    ports: ["127.0.0.1:8750:8750", "127.0.0.1:9750:9750"]
    volumes:
      - ./site.toml:/site/site.toml:ro
      - ../../networks:/networks:ro
      - journal:/data

  plc:
    <<: *hydrohelm
    command: [plc, /site/site.toml, --listen, 0.0.0.0]
    healthcheck: { disable: true }  # the image's check is the daemon's
    volumes:
      - ./site.toml:/site/site.toml:ro
      - ../../networks:/networks:ro

  influxdb:
    image: influxdb:1.8
    restart: unless-stopped
    environment:
      INFLUXDB_DB: hydrohelm
      INFLUXDB_REPORTING_DISABLED: "true"
    volumes: ["influxdb:/var/lib/influxdb"]

volumes:
  journal:
  influxdb:
