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
        {{- /* For `weir status` in a pod, which must use the name in the certificate. */}}
        {{- if (.Values.admin).tlsSecret }}
        - podSelector:
            matchLabels:
              {{- include "weir.selector" (list . "node") | nindent 14 }}
        {{- end }}
        {{- if include "weir.ranksPods" . }}
        - podSelector:
            matchLabels:
              {{- include "weir.selector" (list . "ranker") | nindent 14 }}
        {{- end }}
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
      {{- /* Most network plugins see a pod on the host's network as that host, which no selector matches. */}}
      {{- if not (and .Values.rtc.enabled (eq .Values.rtc.expose "hostNetwork")) }}
      from:
        - podSelector:
            matchLabels:
              {{- include "weir.selector" (list . "node") | nindent 14 }}
      {{- end }}
{{- end }}
{{- end }}
