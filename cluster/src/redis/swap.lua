-- The table is the last key. An empty text stands for no entry.
local entries, key, expected, new = KEYS[6], ARGV[2], ARGV[3], ARGV[4]

local found = redis.call('HGET', entries, key)
if (found or '') == expected and new ~= expected then
  if new == '' then
    redis.call('HDEL', entries, key)
  else
    redis.call('HSET', entries, key, new)
  end
end
return found
