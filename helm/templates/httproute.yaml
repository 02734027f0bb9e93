{{- if .Values.httpRoute.enabled }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
  {{- with .Values.httpRoute.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  parentRefs:
    {{- .Values.httpRoute.parentRefs | default nil | required "httpRoute.parentRefs must name a Gateway" | toYaml | nindent 4 }}
  {{- with .Values.httpRoute.hostnames }}
  hostnames:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    - backendRefs:
        - { name: {{ include "weir.fullname" . }}, port: {{ .Values.service.port }} }
      # A websocket is one request that lasts as long as the stream.
      timeouts: { request: 0s }
{{- end }}
