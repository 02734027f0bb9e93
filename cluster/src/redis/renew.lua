local instance, member, lease, remember = ARGV[2], ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5])

local had_lease = has_lease(instance)
redis.call('ZADD', leases, now + lease, instance)
if redis.call('HGET', nodes, instance) ~= member then
  redis.call('HSET', nodes, instance, member)
  announce('"type":"member","member":' .. member)
end
for _, expired in ipairs(redis.call('ZRANGEBYSCORE', leases, '-inf', now, 'LIMIT', 0, 10)) do
  remove_node(expired, remember, 500)
end
forget_expired(1000)
return had_lease and 1 or 0
