local stored = redis.call('HGET', records, ARGV[2])
if not stored then
  return false
end
-- A node whose lease has just run out counts until the others are told, and can look for it themselves.
local record = cjson.decode(stored)
return (stands(record) or record.state == 'live' and redis.call('HEXISTS', nodes, node_of(record)) == 1) and stored
