{{- define "weir.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Short enough to take a suffix such as -admin. */}}
{{- define "weir.fullname" -}}
{{- $name := include "weir.name" . }}
{{- $joined := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- default $joined .Values.fullnameOverride | trunc 54 | trimSuffix "-" }}
{{- end }}

{{/* This and weir.labels take (list $ component). */}}
{{- define "weir.selector" -}}
app.kubernetes.io/name: {{ include "weir.name" (first .) }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "weir.labels" -}}
{{ include "weir.selector" . }}
{{- with first . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}
{{- end }}

{{/* Takes (list $ component suffix). */}}
{{- define "weir.metadata" -}}
name: {{ include "weir.fullname" (first .) }}{{ last . }}
namespace: {{ (first .).Release.Namespace }}
labels:
  {{- include "weir.labels" (initial .) | nindent 2 }}
{{- end }}

{{- define "weir.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "weir.serviceAccountName" -}}
{{- .Values.serviceAccount.name | default (ternary (include "weir.fullname" .) "default" .Values.serviceAccount.create) }}
{{- end }}

{{- define "weir.secretName" -}}
{{- .Values.existingSecret | default (include "weir.fullname" .) }}
{{- end }}

{{/* own, external or none. */}}
{{- define "weir.redisKind" -}}
{{- if or .Values.externalRedis.url .Values.externalRedis.existingSecret -}}
external
{{- else if .Values.redis.enabled -}}
own
{{- else if or .Values.autoscaling.enabled (gt (int .Values.replicaCount) 1) -}}
{{- fail "several nodes need a Redis: set redis.enabled or externalRedis.url, or run one replica" }}
{{- else -}}
none
{{- end }}
{{- end }}

{{/* The value that a Secret already holds, or a new one. Takes (list $ secret key). */}}
{{- define "weir.generated" -}}
{{- $secret := lookup "v1" "Secret" (first .).Release.Namespace (index . 1) }}
{{- dig "data" (last .) (randAlphaNum 40 | b64enc) $secret }}
{{- end }}

{{/*
A tool that only renders the chart cannot read a generated Secret back, and makes new values on each sync. The API server
then refuses them, which is better than every token and key turning void.
*/}}
{{- define "weir.generatedGuard" -}}
{{- if not (lookup "apps/v1" "ReplicaSet" .Release.Namespace "") -}}
# Rendered without the cluster, so these values differ each time. Set existingSecret and redis.existingSecret.
immutable: true
{{- end }}
{{- end }}

{{- define "weir.redisSecretName" -}}
{{- .Values.redis.existingSecret | default (printf "%s-redis" (include "weir.fullname" .)) }}
{{- end }}

{{/* Named after its content, so that a pod keeps the settings that it has started with. */}}
{{- define "weir.configName" -}}
{{ include "weir.fullname" . }}-{{ toJson .Values.config | sha256sum | trunc 8 }}
{{- end }}

{{- define "weir.adminUrl" -}}
{{- if (.Values.admin).tlsSecret -}}
https://{{ include "weir.fullname" . }}-admin.{{ .Release.Namespace }}.svc:9090
{{- else -}}
http://{{ include "weir.fullname" . }}-admin:9090
{{- end }}
{{- end }}

{{/* The authority of the admin listener's certificate, without its key. */}}
{{- define "weir.adminAuthority" -}}
- name: admin-ca
  secret: { secretName: {{ .Values.admin.tlsSecret }}, items: [{ key: ca.crt, path: ca.crt }] }
{{- end }}

{{/*
A Deployment's `replicas` line. Takes (list $ name values). Helm 4 applies on the server, which refuses to change a count
that kubectl or an autoscaler has set, and does so when half of the release is applied.
*/}}
{{- define "weir.replicas" -}}
{{- $name := index . 1 }}
{{- $values := last . }}
{{- $wanted := int $values.replicaCount }}
{{- $live := lookup "apps/v1" "Deployment" (first .).Release.Namespace $name }}
{{- $count := dig "spec" "replicas" $wanted $live | int }}
{{- $isScaled := false }}
{{- $isApplied := false }}
{{- range dig "metadata" "managedFields" list $live }}
{{- $isScaled = or $isScaled (and (ne .manager "helm") (hasKey (dig "fieldsV1" "f:spec" dict .) "f:replicas")) }}
{{- $isApplied = or $isApplied (and (eq .manager "helm") (eq .operation "Apply")) }}
{{- end }}
{{- if $values.autoscaling.enabled }}
{{- /* A count that nobody sets any more falls to 1. */}}
{{- if and $live (not (and $isScaled $isApplied)) -}}
replicas: {{ $count }}
{{- end }}
{{- else if and $isScaled (eq $wanted (dig "metadata" "annotations" "weir/replica-count" $wanted $live | int)) -}}
replicas: {{ $count }}
{{- else if and $isScaled $isApplied (ne $wanted $count) }}
{{- fail (printf "%s was scaled to %d outside Helm, which cannot change that. First run: kubectl scale --namespace %s deployment/%s --replicas %d" $name $count (first .).Release.Namespace $name $wanted) }}
{{- else -}}
replicas: {{ $wanted }}
{{- end }}
{{- end }}

{{/* Refuses more pods than there are hosts, where each takes its host's port. */}}
{{- define "weir.checkHosts" -}}
{{- $wanted := ternary .Values.autoscaling.minReplicas .Values.replicaCount .Values.autoscaling.enabled | int }}
{{- with lookup "v1" "Node" "" "" }}
{{- $hosts := 0 }}
{{- range $host := .items }}
{{- $fits := true }}
{{- range $label, $value := $.Values.nodeSelector }}
{{- $fits = and $fits (eq (dig "metadata" "labels" $label "" $host) $value) }}
{{- end }}
{{- $hosts = add $hosts (ternary 1 0 $fits) }}
{{- end }}
{{- if gt $wanted (int $hosts) }}
{{- fail (printf "rtc.expose=%s allows one pod on each host, and there are %d hosts for %d replicas. If hosts are added on demand, set rtc.checkHosts=false" $.Values.rtc.expose $hosts $wanted) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "weir.ranksPods" -}}
{{- if dig "emptiestFirst" true (.Values.scaleIn | default dict) }}true{{ end }}
{{- end }}

{{- define "weir.terminationSeconds" -}}
{{- /* After its last client, a node may wait 3 s for a handover and 3 s for sockets to close. */}}
{{- $needed := add .Values.drain.delaySeconds .Values.drain.periodSeconds 10 }}
{{- $seconds := .Values.terminationGracePeriodSeconds | default $needed | int }}
{{- if lt $seconds (int $needed) }}
{{- fail (printf "terminationGracePeriodSeconds must be at least %d, or the drain is cut short" $needed) }}
{{- end }}
{{- $seconds }}
{{- end }}

{{/* What every pod of the chart has. */}}
{{- define "weir.podBasics" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{- define "weir.storageEnv" -}}
- { name: WEIR_DATA_DIR, value: /var/lib/weir }
{{- if not .Values.storage.existingClaim }}
- { name: WEIR_STORAGE_LASTS, value: "false" }
- { name: WEIR_STORAGE_EPHEMERAL, value: {{ quote .Values.storage.ephemeral }} }
{{- end }}
{{- with .Values.storage.s3 }}
{{- if .bucket }}
- { name: WEIR_S3_BUCKET, value: {{ quote .bucket }} }
- { name: WEIR_S3_ENDPOINT, value: {{ quote .endpoint }} }
- { name: WEIR_S3_REGION, value: {{ quote .region }} }
{{- with .existingSecret }}
- name: WEIR_S3_ACCESS_KEY
  valueFrom: { secretKeyRef: { name: {{ . }}, key: access-key } }
- name: WEIR_S3_SECRET_KEY
  valueFrom: { secretKeyRef: { name: {{ . }}, key: secret-key } }
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* This and weir.volumes are what nodes and encoders both have. */}}
{{- define "weir.mounts" -}}
- { name: config, mountPath: /etc/weir/config, readOnly: true }
- { name: secret, mountPath: /etc/weir/secret, readOnly: true }
- { name: data, mountPath: /var/lib/weir }
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "weir.volumes" -}}
- name: config
  configMap: { name: {{ include "weir.configName" . }} }
- name: secret
  secret: { secretName: {{ include "weir.secretName" . }} }
- name: data
  {{- with .Values.storage.existingClaim }}
  persistentVolumeClaim: { claimName: {{ . }} }
  {{- else }}
  emptyDir: {}
  {{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* Takes (list deployment autoscaling). */}}
{{- define "weir.scaling" -}}
scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: {{ first . }} }
{{- with last . }}
minReplicas: {{ .minReplicas }}
maxReplicas: {{ .maxReplicas }}
metrics:
  {{- with .targetCPUUtilizationPercentage }}
  - type: Resource
    resource:
      name: cpu
      target: { type: Utilization, averageUtilization: {{ . }} }
  {{- end }}
  {{- range $metric, $target := dict "weir_viewers" .targetViewers "weir_sent_bits_per_second" .targetBitsPerSecond }}
  {{- if $target }}
  - type: Pods
    pods:
      metric: { name: {{ $metric }} }
      target: { type: AverageValue, averageValue: {{ toJson $target }} }
  {{- end }}
  {{- end }}
{{- with .behavior }}
behavior:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{/* Refuses a rule that these values cannot honour. */}}
{{- define "weir.checkRules" -}}
{{- $isKept := or .Values.storage.existingClaim .Values.storage.s3.bucket .Values.storage.ephemeral }}
{{- if and (eq (toString (dig "channel" "record" false .Values.config)) "true") (not $isKept) }}
{{- fail "config.channel.record is set, and what it stores would go with each pod: set storage.s3.bucket or storage.existingClaim, or storage.ephemeral to accept it" }}
{{- end }}
{{- range $rule := .Values.config.rules }}
{{- range $field := list "record" "dvr" "previews" "renditions" }}
{{- if and (get $rule $field) (ne (toString (get $rule $field)) "off") }}
{{- if and (eq $field "renditions") (not (or $.Values.encoder.enabled $.Values.encoder.nodeCapacity)) }}
{{- fail "config.rules has renditions, and nothing would encode them: set encoder.enabled or encoder.nodeCapacity" }}
{{- else if and (ne $field "renditions") (not $isKept) }}
{{- fail (printf "config.rules has %s, and what that stores would go with each pod: set storage.s3.bucket or storage.existingClaim, or storage.ephemeral to accept it" $field) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
