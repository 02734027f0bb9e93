{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "weir.metadata" (list . "admin" "") | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "weir.selector" (list . "admin") | nindent 6 }}
  endpoints:
    - port: admin
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      {{- with (.Values.admin).tlsSecret }}
      scheme: https
      tlsConfig:
        serverName: {{ include "weir.fullname" $ }}-admin.{{ $.Release.Namespace }}.svc
        ca: { secret: { name: {{ . }}, key: ca.crt } }
      {{- end }}
      authorization:
        credentials: { name: {{ include "weir.secretName" . }}, key: {{ empty .Values.existingSecret | ternary "admin-read-token" "admin-token" }} }
{{- end }}
