{{- include "weir.checkRules" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
data:
  weir.toml: |
    {{- toToml .Values.config | nindent 4 }}
