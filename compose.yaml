# Three nodes on one Redis, at ports 8081 to 8083. RTMP is at 1935 to 1937, RTSP at 8554 to 8556, SRT at 8890 to 8892, and
# WebRTC at 8189 to 8191, over UDP and TCP. Each node has four UDP ports for rules that listen: from 5010, 5020 and 5030.
#   WEIR_SECRET=change-me docker compose up --build
#   docker compose exec node-1 weir status
#
# Firefox uses no loopback address for WebRTC. On Linux it reaches the containers' own addresses, which the nodes offer
# too. Where containers run in a virtual machine, as on Docker Desktop, set WEIR_HOST_IP to this computer's address.

x-node: &node
  build: .
  read_only: true
  restart: unless-stopped
  # The default drain, and time to finish it.
  stop_grace_period: 25s
  depends_on: [redis]

x-settings: &settings
  WEIR_SECRET: ${WEIR_SECRET:?set WEIR_SECRET to the secret that signs tokens}
  WEIR_REDIS_URL: redis://redis:6379
  WEIR_RTC_TCP_LISTEN: ":8189"
  WEIR_RTSP_LISTEN: ":8554"
  # A forwarded port hides the client's address, to which RTSP's datagrams would go.
  WEIR_RTSP_UDP: "false"

services:
  redis:
    image: redis:7.2-alpine
    command: [redis-server, --save, ""]
    restart: unless-stopped
  node-1:
    <<: *node
    environment: { <<: *settings, WEIR_NODE_ID: node-1, WEIR_RTC_PUBLIC_ADDRESS: "${WEIR_HOST_IP:-127.0.0.1}:8189" }
    ports:
      - 127.0.0.1:8081:8080
      - 127.0.0.1:1935:1935
      - 127.0.0.1:8554:8554
      - 127.0.0.1:8890:8890/udp
      - 127.0.0.1:5010-5013:5010-5013/udp
      - ${WEIR_HOST_IP:-127.0.0.1}:8189:8189/udp
      - ${WEIR_HOST_IP:-127.0.0.1}:8189:8189/tcp
  node-2:
    <<: *node
    environment: { <<: *settings, WEIR_NODE_ID: node-2, WEIR_RTC_PUBLIC_ADDRESS: "${WEIR_HOST_IP:-127.0.0.1}:8190" }
    ports:
      - 127.0.0.1:8082:8080
      - 127.0.0.1:1936:1935
      - 127.0.0.1:8555:8554
      - 127.0.0.1:8891:8890/udp
      - 127.0.0.1:5020-5023:5020-5023/udp
      - ${WEIR_HOST_IP:-127.0.0.1}:8190:8189/udp
      - ${WEIR_HOST_IP:-127.0.0.1}:8190:8189/tcp
  node-3:
    <<: *node
    environment: { <<: *settings, WEIR_NODE_ID: node-3, WEIR_RTC_PUBLIC_ADDRESS: "${WEIR_HOST_IP:-127.0.0.1}:8191" }
    ports:
      - 127.0.0.1:8083:8080
      - 127.0.0.1:1937:1935
      - 127.0.0.1:8556:8554
      - 127.0.0.1:8892:8890/udp
      - 127.0.0.1:5030-5033:5030-5033/udp
      - ${WEIR_HOST_IP:-127.0.0.1}:8191:8189/udp
      - ${WEIR_HOST_IP:-127.0.0.1}:8191:8189/tcp
