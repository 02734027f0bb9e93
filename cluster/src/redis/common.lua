-- Starts every script but swap.lua. Each gets the same keys, all in one Redis Cluster slot, and the channel first.
local nodes = KEYS[1]   -- hash: instance -> member, as JSON
local leases = KEYS[2]  -- sorted set: instance, by the time that its lease ends
local records = KEYS[3] -- hash: stream -> record, as JSON
local held = KEYS[4]    -- sorted set, by name: "instance:stream" for each live record
local forget = KEYS[5]  -- sorted set: stream, by the time to delete its record
local channel = ARGV[1]

-- Leases run on Redis's clock, so the nodes' clocks need not agree.
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function announce(fields)
  redis.call('PUBLISH', channel, '{"v":1,' .. fields .. '}')
end

local function has_lease(instance)
  return tonumber(redis.call('ZSCORE', leases, instance) or 0) > now
end

local function node_of(record)
  return string.match(record.epoch, '-(%x+)$')
end

local function stands(record)
  if record.state == 'live' then
    return has_lease(node_of(record))
  end
  return record.state == 'lost' and record.grace_ends > now
end

local function forget_expired(most)
  for _, stream in ipairs(redis.call('ZRANGEBYSCORE', forget, '-inf', now, 'LIMIT', 0, most)) do
    redis.call('HDEL', records, stream)
    redis.call('ZREM', forget, stream)
  end
end

-- A node with many records takes several calls, so that no call holds Redis up for long.
local function remove_node(instance, remember, most)
  if redis.call('HDEL', nodes, instance) == 1 then
    announce('"type":"left","instance":"' .. instance .. '"')
  end
  local entries = redis.call('ZRANGEBYLEX', held, '[' .. instance .. ':', '(' .. instance .. ';', 'LIMIT', 0, most)
  for _, entry in ipairs(entries) do
    redis.call('ZADD', forget, now + remember, string.sub(entry, #instance + 2))
    redis.call('ZREM', held, entry)
  end
  if #entries < most then
    redis.call('ZREM', leases, instance)
  else
    redis.call('ZADD', leases, 0, instance)
  end
end
