remove_node(ARGV[2], tonumber(ARGV[3]), 500)
