-- Redis runs common.lua followed by one of the other scripts.
std = "lua51"
read_globals = { "redis", "cjson", "KEYS", "ARGV" }
local shared = {
  "nodes", "leases", "records", "held", "forget", "now",
  "announce", "has_lease", "node_of", "stands", "forget_expired", "remove_node",
}
files["cluster/src/redis"] = { read_globals = shared }
files["cluster/src/redis/common.lua"] = { ignore = { "211/stands", "211/forget_expired", "211/remove_node" } }
