# Everything that is on by default, switched off.
nameOverride: own-name
redis: { enabled: false }
externalRedis: { url: "redis://cache.example.com" }
rtc: { enabled: false }
rtmp: { enabled: false }
encoder: { enabled: false }
networkPolicy: { enabled: false }
podDisruptionBudget: { enabled: false }
serviceAccount: { create: false }
