# shellcheck shell=bash
# Sourced by the other scripts: puts the programs that they need on PATH, and installs those that are missing.

conda_prefix="${XDG_CACHE_HOME:-$HOME/.cache}/weir/tools"
PATH="$PATH:$conda_prefix/bin:/usr/sbin"
python_packages="${conda_prefix%/*}/python"
export PYTHONPATH="$python_packages${PYTHONPATH:+:$PYTHONPATH}"

give_up() {
  echo "$1" >&2
  exit 1
}

has() {
  local program
  for program in "$@"; do
    command -v "$program" >/dev/null || return
  done
}

has_gstreamer() {
  has gst-inspect-1.0 && gst-inspect-1.0 --exists avenc_aac && gst-inspect-1.0 --exists x264enc &&
    gst-inspect-1.0 --exists rtmp2sink && gst-inspect-1.0 --exists rtspclientsink
}

# The tests take the last ffmpeg on PATH for Enhanced RTMP, AV1 over RTP and WHIP, which ffmpeg 8 and its libavformat 62 have.
has_recent_ffmpeg() {
  has ffmpeg && "$(type -ap ffmpeg | tail -n 1)" -version |
    awk -F '[ .]+' '$1 == "libavformat" { is_recent = $2 >= 62 } END { exit !is_recent }'
}

has_nginx_rtmp() {
  has nginx && [[ -e /usr/lib/nginx/modules/ngx_rtmp_module.so ]]
}

has_cpix() {
  has python3 && python3 -W ignore -c 'import cpix' 2>/dev/null
}

has_node_modules() {
  [[ web/node_modules/.package-lock.json -nt web/package-lock.json ]]
}

can_host_cluster() {
  ((EUID == 0)) && [[ -d /sys/fs/cgroup/memory ]] && unshare --net --mount --pid --fork true 2>/dev/null
}

has_cluster_programs() {
  has etcd kube-{apiserver,controller-manager,scheduler,proxy} kubelet kubectl helm coredns containerd runc iptables conntrack \
    buildah mmdebstrap /usr/lib/cni/bridge
}

# Takes program:package pairs, and prints the packages whose program is missing.
missing() {
  local pair
  for pair in "$@"; do
    has "${pair%:*}" || echo "${pair#*:}"
  done
}

missing_from_apt() {
  missing cc:gcc redis-server:redis-server ffmpeg:ffmpeg curl:curl chromium:chromium node:nodejs npm:npm python3:python3 \
    script:bsdutils nginx:nginx-light ip:iproute2 nft:nftables turnserver:coturn shellcheck:shellcheck luacheck:lua-check \
    srt-live-transmit:srt-tools openssl:openssl haproxy:haproxy faketime:faketime
  { has python3 && python3 -m pip --version &>/dev/null; } || echo python3-pip
  ! can_host_cluster || missing containerd:containerd runc:runc /usr/lib/cni/bridge:containernetworking-plugins \
    iptables:iptables conntrack:conntrack buildah:buildah mmdebstrap:mmdebstrap
  has_nginx_rtmp || echo libnginx-mod-rtmp
  has_gstreamer || printf '%s\n' gstreamer1.0-{tools,libav,rtsp,plugins-{base,good,bad,ugly}} glib-networking
}

missing_from_conda() {
  missing helm:kubernetes-helm kube-apiserver:kubernetes-server kubectl:kubernetes-client etcd:etcd \
    valkey-server:valkey-server weed:seaweedfs mediamtx:mediamtx=1.17
  ! can_host_cluster || missing coredns:coredns
  has_recent_ffmpeg || echo 'ffmpeg>=8'
}

# Prints the commands that install whatever is still missing.
how_to_install() {
  local packages
  mapfile -t packages < <(missing_from_apt)
  ((${#packages[@]} == 0)) || echo "  sudo apt-get install ${packages[*]}"
  has_node_modules || echo "  npm --prefix web ci"
  has_cpix || echo "  python3 -m pip install --upgrade --target ${python_packages@Q} cpix==1.4.1"
  mapfile -t packages < <(missing_from_conda)
  if ((${#packages[@]})); then
    echo "  micromamba $(conda_action) --prefix ${conda_prefix@Q} --channel conda-forge ${packages[*]@Q}"
    has micromamba || echo "  (micromamba comes from https://mamba.readthedocs.io; mamba or conda will do too)"
  fi
}

require() {
  local program
  for program in "$@"; do
    has "$program" || give_up "$program is missing. Install it, then run this again:"$'\n'"$(how_to_install)"
  done
}

conda_action() {
  if [[ -d "$conda_prefix/conda-meta" ]]; then echo install; else echo create; fi
}

install_from_apt() {
  local packages as_root=(env DEBIAN_FRONTEND=noninteractive)
  mapfile -t packages < <(missing_from_apt)
  ((${#packages[@]})) && has apt-get || return 0
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq && "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}"
}

install_from_conda() {
  local packages conda
  mapfile -t packages < <(missing_from_conda)
  conda=$(command -v micromamba || command -v mamba || command -v conda) && ((${#packages[@]})) || return 0
  "$conda" "$(conda_action)" --yes --quiet --prefix "$conda_prefix" --channel conda-forge "${packages[@]}"
}

# A failure here is not the end: each script then checks for the programs that it cannot do without.
install_tools() {
  install_from_apt || echo "apt-get failed" >&2
  install_from_conda || echo "conda failed" >&2
  has_node_modules || ! has npm || npm --prefix web ci --no-audit --no-fund || echo "npm failed" >&2
  has_cpix || python3 -m pip install --quiet --upgrade --target "$python_packages" cpix==1.4.1 || echo "pip failed" >&2
}
