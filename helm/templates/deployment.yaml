{{- $redis := include "weir.redisKind" . }}
{{- $rtc := .Values.rtc }}
{{- $srt := .Values.srt | default dict }}
{{- $onHost := and $rtc.enabled (ne $rtc.expose "pod") }}
{{- $rtmps := and .Values.rtmp.enabled .Values.tls.existingSecret }}
{{- $rtsp := (.Values.rtsp).enabled }}
{{- $selector := include "weir.selector" (list . "node") }}
{{- $adminTls := (.Values.admin).tlsSecret }}
{{- if and $onHost (dig "checkHosts" true $rtc) }}
{{- include "weir.checkHosts" . }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
  annotations:
    weir/replica-count: {{ int .Values.replicaCount | quote }}
spec:
  {{- include "weir.replicas" (list . (include "weir.fullname" .) .Values) | nindent 2 }}
  minReadySeconds: 5
  strategy:
    {{- /* A host's port is free only once its old pod has gone. */}}
    rollingUpdate: { maxSurge: 1, maxUnavailable: {{ ternary 1 0 $onHost }} }
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "weir.labels" (list . "node") | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        checksum/config: {{ list .Values.config .Values.externalRedis.url | toJson | sha256sum }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "weir.podBasics" . | nindent 6 }}
      serviceAccountName: {{ include "weir.serviceAccountName" . }}
      terminationGracePeriodSeconds: {{ include "weir.terminationSeconds" . }}
      {{- if and $onHost (eq $rtc.expose "hostNetwork") }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        - {{ merge (dict "labelSelector" (.labelSelector | default (dict "matchLabels" (fromYaml $selector)))) . | toJson }}
        {{- end }}
      {{- end }}
      containers:
        - name: weir
          image: {{ include "weir.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/weir/config/weir.toml]
          env:
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - name: WEIR_NODE_ID
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: WEIR_ADVERTISE_URL, value: "ws://{{ ternary "[$(POD_IP)]" "$(POD_IP)" .Values.ipv6 }}:8080/" }
            - { name: WEIR_LISTEN, value: ":8080" }
            - { name: WEIR_ADMIN_LISTEN, value: ":9090" }
            {{- if $adminTls }}
            - { name: WEIR_ADMIN_TLS_CERT, value: /etc/weir/admin-tls/tls.crt }
            - { name: WEIR_ADMIN_TLS_KEY, value: /etc/weir/admin-tls/tls.key }
            {{- end }}
            - { name: WEIR_DRAIN_DELAY, value: "{{ .Values.drain.delaySeconds }}s" }
            - { name: WEIR_DRAIN_PERIOD, value: "{{ .Values.drain.periodSeconds }}s" }
            # Files rather than variables, so that a rotation needs no restart.
            - { name: WEIR_SECRET_FILE, value: /etc/weir/secret/secret }
            - { name: WEIR_SECRET_PREVIOUS_FILE, value: /etc/weir/secret/secret-previous }
            - { name: WEIR_ADMIN_TOKEN_FILE, value: /etc/weir/secret/admin-token }
            - { name: WEIR_ADMIN_TOKEN_PREVIOUS_FILE, value: /etc/weir/secret/admin-token-previous }
            - name: WEIR_ADMIN_READ_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ include "weir.secretName" $ }}, key: admin-read-token, optional: true }
            {{- if eq $redis "own" }}
            - { name: WEIR_REDIS_URL, value: "redis://{{ include "weir.fullname" . }}-redis:6379" }
            - name: WEIR_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ include "weir.redisSecretName" . }}, key: password }
            {{- else if eq $redis "external" }}
            - name: WEIR_REDIS_URL
              valueFrom:
                secretKeyRef:
                  name: {{ .Values.externalRedis.existingSecret | default (printf "%s-redis" (include "weir.fullname" .)) }}
                  key: url
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - { name: WEIR_TLS_LISTEN, value: ":8443" }
            - { name: WEIR_TLS_CERT, value: /etc/weir/tls/tls.crt }
            - { name: WEIR_TLS_KEY, value: /etc/weir/tls/tls.key }
            {{- end }}
            - { name: WEIR_RTMP_LISTEN, value: "{{ ternary ":1935" "off" .Values.rtmp.enabled }}" }
            {{- if $rtmps }}
            - { name: WEIR_RTMP_TLS_LISTEN, value: ":1936" }
            {{- end }}
            {{- if $rtsp }}
            - { name: WEIR_RTSP_LISTEN, value: ":8554" }
            - { name: WEIR_RTSP_UDP, value: "false" }
            {{- if .Values.tls.existingSecret }}
            - { name: WEIR_RTSP_TLS_LISTEN, value: ":8322" }
            {{- end }}
            {{- end }}
            {{- if $srt.enabled }}
            - { name: WEIR_SRT_LISTEN, value: ":8890" }
            {{- with $srt.existingSecret }}
            - name: WEIR_SRT_PASSPHRASE
              valueFrom: { secretKeyRef: { name: {{ . }}, key: passphrase } }
            {{- end }}
            {{- end }}
            - { name: WEIR_ENCODER_CAPACITY, value: "{{ .Values.encoder.nodeCapacity | default "off" }}" }
            {{- if not (hasKey .Values.config "encoding") }}
            - { name: WEIR_ENCODING, value: "{{ ternary "on" "auto" .Values.encoder.enabled }}" }
            {{- end }}
            {{- include "weir.storageEnv" . | nindent 12 }}
            {{- with .Values.site }}
            {{- if and .peers (not (and .name .existingSecret)) }}
            {{- fail "site.peers needs site.name and site.existingSecret" }}
            {{- end }}
            {{- range $name, $value := dict "SITE_NAME" .name "SITE_PEERS" (join "," .peers) "SITE_ALLOW_PLAIN" .allowPlain "SITE_NETWORKS" (join "," .networks) "SITE_LOCATION" .location "NODE_PUBLIC_URL" .publicUrl "NODE_BANDWIDTH" .bandwidth }}
            {{- if $value }}
            - { name: WEIR_{{ $name }}, value: {{ quote $value }} }
            {{- end }}
            {{- end }}
            {{- with .existingSecret }}
            - name: WEIR_SITE_SECRET
              valueFrom: { secretKeyRef: { name: {{ . }}, key: secret } }
            - name: WEIR_SITE_SECRET_PREVIOUS
              valueFrom: { secretKeyRef: { name: {{ . }}, key: secret-previous, optional: true } }
            {{- end }}
            {{- end }}
            - { name: WEIR_RTC_LISTEN, value: "{{ ternary (printf ":%v" $rtc.port) "off" $rtc.enabled }}" }
            {{- if and $rtc.enabled $rtc.tcp }}
            - { name: WEIR_RTC_TCP_LISTEN, value: ":{{ $rtc.port }}" }
            {{- end }}
            - name: WEIR_RTC_PUBLIC_ADDRESS
              {{- if $rtc.publicAddress }}
              value: {{ quote $rtc.publicAddress }}
              {{- else }}
              valueFrom: { fieldRef: { fieldPath: {{ ternary "status.hostIP" "status.podIP" $onHost }} } }
              {{- end }}
            {{- with $rtc.stun }}
            - { name: WEIR_RTC_STUN, value: {{ quote . }} }
            {{- end }}
            {{- with $rtc.turn.url }}
            - { name: WEIR_RTC_TURN, value: {{ quote . }} }
            {{- end }}
            {{- with $rtc.turn.existingSecret }}
            - name: WEIR_RTC_TURN_USERNAME
              valueFrom: { secretKeyRef: { name: {{ . }}, key: username } }
            - name: WEIR_RTC_TURN_PASSWORD
              valueFrom: { secretKeyRef: { name: {{ . }}, key: password } }
            {{- end }}
            {{- with $rtc.turn.existingSharedSecret }}
            - name: WEIR_RTC_TURN_SECRET
              valueFrom: { secretKeyRef: { name: {{ . }}, key: secret } }
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
            {{- if .Values.tls.existingSecret }}
            - { name: https, containerPort: 8443 }
            {{- end }}
            {{- if $rtc.enabled }}
            - { name: rtc, containerPort: {{ $rtc.port }}, protocol: UDP{{ if $onHost }}, hostPort: {{ $rtc.port }}{{ end }} }
            {{- if $rtc.tcp }}
            - { name: rtc-tcp, containerPort: {{ $rtc.port }}{{ if $onHost }}, hostPort: {{ $rtc.port }}{{ end }} }
            {{- end }}
            {{- end }}
            {{- if .Values.rtmp.enabled }}
            - { name: rtmp, containerPort: 1935 }
            {{- end }}
            {{- if $rtmps }}
            - { name: rtmps, containerPort: 1936 }
            {{- end }}
            {{- if $srt.enabled }}
            - { name: srt, containerPort: 8890, protocol: UDP }
            {{- end }}
            {{- if $rtsp }}
            - { name: rtsp, containerPort: 8554 }
            {{- if .Values.tls.existingSecret }}
            - { name: rtsps, containerPort: 8322 }
            {{- end }}
            {{- end }}
            {{- range (.Values.udp).ports }}
            - { name: udp-{{ . }}, containerPort: {{ . }}, protocol: UDP }
            {{- end }}
          # The admin listener answers even when the public one is full.
          readinessProbe:
            httpGet: { path: /readyz, port: admin{{ if $adminTls }}, scheme: HTTPS{{ end }} }
            periodSeconds: 2
            timeoutSeconds: 2
            # The Service drops the UDP of a pod that is not ready, and a stopping pod must first hang up on SRT callers.
            failureThreshold: 3
          livenessProbe:
            httpGet: { path: /healthz, port: admin{{ if $adminTls }}, scheme: HTTPS{{ end }} }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            {{- include "weir.mounts" . | nindent 12 }}
            {{- if .Values.tls.existingSecret }}
            - { name: tls, mountPath: /etc/weir/tls, readOnly: true }
            {{- end }}
            {{- if $adminTls }}
            - { name: admin-tls, mountPath: /etc/weir/admin-tls, readOnly: true }
            {{- end }}
      volumes:
        {{- include "weir.volumes" . | nindent 8 }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret: { secretName: {{ . }} }
        {{- end }}
        {{- with $adminTls }}
        - name: admin-tls
          secret: { secretName: {{ . }} }
        {{- end }}
