local stored = redis.call('HGET', records, ARGV[2])
return stored and stands(cjson.decode(stored)) and stored
