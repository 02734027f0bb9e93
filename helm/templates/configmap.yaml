{{- include "weir.checkRules" . -}}
{{- $name := include "weir.configName" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weir.metadata" (list . "node" (trimPrefix (include "weir.fullname" .) $name)) | nindent 2 }}
data:
  weir.toml: |
    {{- toToml .Values.config | nindent 4 }}
{{- /* Earlier settings stay while pods use them, so that a rollout which is stuck can still replace those pods. */}}
{{- $earlier := dict }}
{{- range (lookup "apps/v1" "ReplicaSet" .Release.Namespace "").items }}
{{- if and .spec.replicas (eq (dig "metadata" "labels" "app.kubernetes.io/instance" "" .) $.Release.Name) }}
{{- range .spec.template.spec.volumes }}
{{- if and (eq .name "config") .configMap (hasPrefix (include "weir.fullname" $) .configMap.name) }}
{{- $_ := set $earlier .configMap.name (lookup "v1" "ConfigMap" $.Release.Namespace .configMap.name) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- range $kept, $map := omit $earlier $name }}
{{- if hasKey (dig "data" dict $map) "weir.toml" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weir.metadata" (list $ "node" (trimPrefix (include "weir.fullname" $) $kept)) | nindent 2 }}
data:
  {{- toYaml $map.data | nindent 2 }}
{{- end }}
{{- end }}
