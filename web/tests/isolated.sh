#!/usr/bin/env bash
# Runs a command in a network of its own, where the tests may drop packets and nothing can leave the machine.
set -euo pipefail
if [[ -z "${IN_TEST_NETWORK:-}" ]]; then
  options=(--net)
  ((EUID == 0)) || options+=(--map-root-user)
  IN_TEST_NETWORK=1 exec unshare "${options[@]}" "$0" "$@"
fi
ip link set lo up
# Chromium gathers no candidates on a host that has only loopback.
ip link add near type veth peer name far
ip address add 192.0.2.1/24 dev near
# An IPv6 address would appear a second or two later, and Chromium fails its requests when the network changes.
ip link set near addrgenmode none
ip link set far addrgenmode none
ip link set near up
ip link set far up
ip route add default via 192.0.2.2
exec "$@"
