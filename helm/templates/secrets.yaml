{{- $name := include "weir.fullname" . }}
{{- if not .Values.existingSecret }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
{{ include "weir.generatedGuard" . }}
data:
  secret: {{ include "weir.generated" (list . $name "secret") | quote }}
  admin-token: {{ include "weir.generated" (list . $name "admin-token") | quote }}
  admin-read-token: {{ include "weir.generated" (list . $name "admin-read-token") | quote }}
{{- end }}
{{- if or .Values.externalRedis.url (and (eq (include "weir.redisKind" .) "own") (not .Values.redis.existingSecret)) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "weir.metadata" (list . "redis" "-redis") | nindent 2 }}
{{- if not .Values.externalRedis.url }}
{{ include "weir.generatedGuard" . }}
{{- end }}
data:
  {{- if .Values.externalRedis.url }}
  url: {{ b64enc .Values.externalRedis.url | quote }}
  {{- else }}
  password: {{ include "weir.generated" (list . (printf "%s-redis" $name) "password") | quote }}
  {{- end }}
{{- end }}
