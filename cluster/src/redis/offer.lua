local stream, grace, remember = ARGV[2], tonumber(ARGV[5]), tonumber(ARGV[6])
local offered = { epoch = ARGV[3], state = ARGV[4] }

-- The order of `Record`, in numbers: Lua compares text by the server's locale.
local function rank(record)
  local micros, high, low = string.match(record.epoch, '^(%d+)-(%x%x%x%x%x%x%x%x)(%x+)$')
  local states = { live = 1, lost = 2, ended = 3 }
  return { tonumber(micros), tonumber(high, 16), tonumber(low, 16), states[record.state] }
end

local function compare(a, b)
  local left, right = rank(a), rank(b)
  for i = 1, #left do
    if left[i] ~= right[i] then
      return left[i] - right[i]
    end
  end
  return 0
end

local text = redis.call('HGET', records, stream)
local stored = text and cjson.decode(text)
local order = stored and compare(offered, stored) or 1
if order < 0 then
  return { 'outranked', text }
end
if offered.state == 'live' and not has_lease(node_of(offered)) then
  return redis.error_reply('NOLEASE this node has no lease')
end

local previous = stored and stands(stored) and text
if order > 0 then
  local record = string.format('{"v":1,"epoch":"%s","state":"%s","grace_ends":%.0f}',
    offered.epoch, offered.state, now + grace)
  redis.call('HSET', records, stream, record)
  if stored then
    redis.call('ZREM', held, node_of(stored) .. ':' .. stream)
  end
  announce('"type":"record","stream":' .. cjson.encode(stream) .. ',"record":' .. record)
end
if offered.state == 'live' then
  redis.call('ZADD', held, 0, node_of(offered) .. ':' .. stream)
  redis.call('ZREM', forget, stream)
elseif order > 0 then
  redis.call('ZADD', forget, now + grace + remember, stream)
end
forget_expired(2)
return { 'stored', previous }
