{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "weir.selector" (list . "node") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: http
        - port: https
        - port: rtmp
        - port: rtmps
        - { port: rtc, protocol: UDP }
        - { port: rtc-tcp }
        - { port: srt, protocol: UDP }
        - port: rtsp
        - port: rtsps
        {{- range (.Values.udp).ports }}
        - { port: udp-{{ . }}, protocol: UDP }
        {{- end }}
    - ports:
        - port: admin
      from:
        - podSelector:
            matchLabels:
              {{- include "weir.selector" (list . "test") | nindent 14 }}
        {{- with .Values.networkPolicy.adminFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- if eq (include "weir.redisKind" .) "own" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "weir.metadata" (list . "redis" "-redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "weir.selector" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: redis
      from:
        - podSelector:
            matchLabels:
              {{- include "weir.selector" (list . "node") | nindent 14 }}
{{- end }}
{{- end }}
