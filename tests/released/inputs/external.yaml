# The values that exclude those of everything.yaml.
fullnameOverride: own-fullname
replicaCount: 5
externalRedis: { existingSecret: own-redis }
rtc: { expose: hostNetwork }
encoder: { replicaCount: 7 }
ipv6: true
podDisruptionBudget: { minAvailable: 50% }
