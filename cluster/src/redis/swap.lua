-- It stands alone, without common.lua. An empty text stands for no entry.
local entries, key, expected, new = KEYS[1], ARGV[1], ARGV[2], ARGV[3]

local found = redis.call('HGET', entries, key)
if (found or '') == expected and new ~= expected then
  if new == '' then
    redis.call('HDEL', entries, key)
  else
    redis.call('HSET', entries, key, new)
  end
end
return found
