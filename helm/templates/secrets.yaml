{{- $name := include "weir.fullname" . }}
{{- if not .Values.existingSecret }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
data:
  secret: {{ include "weir.generated" (list . $name "secret") | quote }}
  admin-token: {{ include "weir.generated" (list . $name "admin-token") | quote }}
  admin-read-token: {{ include "weir.generated" (list . $name "admin-read-token") | quote }}
{{- end }}
{{- if or .Values.externalRedis.url (eq (include "weir.redisKind" .) "own") }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "weir.metadata" (list . "redis" "-redis") | nindent 2 }}
data:
  {{- if .Values.externalRedis.url }}
  url: {{ b64enc .Values.externalRedis.url | quote }}
  {{- else }}
  password: {{ include "weir.generated" (list . (printf "%s-redis" $name) "password") | quote }}
  {{- end }}
{{- end }}
