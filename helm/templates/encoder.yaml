{{- if .Values.encoder.enabled }}
{{- $encoder := .Values.encoder }}
{{- $name := printf "%s-encoder" (include "weir.fullname" .) }}
{{- /* Encoders may run on other hosts than the nodes. */}}
{{- $placed := dict "Values" (mergeOverwrite (deepCopy .Values) (dict "nodeSelector" $encoder.nodeSelector "tolerations" (concat .Values.tolerations $encoder.tolerations))) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" (list . "encoder" "-encoder") | nindent 2 }}
  annotations:
    weir/replica-count: {{ int $encoder.replicaCount | quote }}
spec:
  {{- include "weir.replicas" (list . $name $encoder) | nindent 2 }}
  # A stopping encoder's jobs move, so the new one must have connected by then.
  minReadySeconds: 10
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels:
      {{- include "weir.selector" (list . "encoder") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "weir.labels" (list . "encoder") | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
    spec:
      {{- include "weir.podBasics" $placed | nindent 6 }}
      serviceAccountName: {{ include "weir.serviceAccountName" . }}
      containers:
        - name: encoder
          image: {{ include "weir.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [encoder, --config, /etc/weir/config/weir.toml]
          env:
            - { name: WEIR_CONTROL_URL, value: "ws://{{ include "weir.fullname" . }}:{{ .Values.service.port }}/" }
            - { name: WEIR_ENCODER_CAPACITY, value: "{{ $encoder.capacity }}" }
            - { name: WEIR_SECRET_FILE, value: /etc/weir/secret/secret }
            {{- include "weir.storageEnv" . | nindent 12 }}
            {{- with concat .Values.extraEnv $encoder.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          resources:
            {{- toYaml $encoder.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            {{- include "weir.mounts" . | nindent 12 }}
      volumes:
        {{- include "weir.volumes" . | nindent 8 }}
{{- with $encoder.autoscaling }}
{{- if .enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "weir.metadata" (list $ "encoder" "-encoder") | nindent 2 }}
spec:
  {{- include "weir.scaling" (list $name .) | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
