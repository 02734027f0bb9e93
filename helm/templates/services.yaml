apiVersion: v1
kind: Service
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.externalTrafficPolicy }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  selector:
    {{- include "weir.selector" (list . "node") | nindent 4 }}
  ports:
    - { name: http, port: {{ .Values.service.port }}, targetPort: http, appProtocol: kubernetes.io/ws }
    {{- if .Values.tls.existingSecret }}
    - { name: https, port: {{ .Values.service.tlsPort }}, targetPort: https, appProtocol: kubernetes.io/wss }
    {{- end }}
    {{- if .Values.rtmp.enabled }}
    - { name: rtmp, port: {{ .Values.service.rtmpPort }}, targetPort: rtmp }
    {{- if .Values.tls.existingSecret }}
    - { name: rtmps, port: {{ .Values.service.rtmpsPort }}, targetPort: rtmps }
    {{- end }}
    {{- end }}
    {{- if (.Values.rtsp).enabled }}
    - { name: rtsp, port: {{ .Values.service.rtspPort | default 554 }}, targetPort: rtsp }
    {{- if .Values.tls.existingSecret }}
    - { name: rtsps, port: {{ .Values.service.rtspsPort | default 322 }}, targetPort: rtsps }
    {{- end }}
    {{- end }}
---
# A Service of its own, so that exposing the first never exposes the admin port.
apiVersion: v1
kind: Service
metadata:
  {{- include "weir.metadata" (list . "admin" "-admin") | nindent 2 }}
spec:
  selector:
    {{- include "weir.selector" (list . "node") | nindent 4 }}
  ports:
    - { name: admin, port: 9090, targetPort: admin }
{{- if (.Values.srt).enabled }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "weir.metadata" (list . "srt" "-srt") | nindent 2 }}
  {{- with .Values.srt.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.srt.service.type }}
  {{- if and .Values.service.externalTrafficPolicy (ne .Values.srt.service.type "ClusterIP") }}
  externalTrafficPolicy: {{ .Values.service.externalTrafficPolicy }}
  {{- end }}
  selector:
    {{- include "weir.selector" (list . "node") | nindent 4 }}
  ports:
    - { name: srt, port: {{ .Values.srt.service.port }}, targetPort: srt, protocol: UDP }
{{- end }}
{{- if (.Values.udp).ports }}
{{- $type := (.Values.udp.service).type | default "ClusterIP" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "weir.metadata" (list . "udp" "-udp") | nindent 2 }}
  {{- with (.Values.udp.service).annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $type }}
  {{- if and .Values.service.externalTrafficPolicy (ne $type "ClusterIP") }}
  externalTrafficPolicy: {{ .Values.service.externalTrafficPolicy }}
  {{- end }}
  selector:
    {{- include "weir.selector" (list . "node") | nindent 4 }}
  ports:
    {{- range .Values.udp.ports }}
    - { name: udp-{{ . }}, port: {{ . }}, targetPort: udp-{{ . }}, protocol: UDP }
    {{- end }}
{{- end }}
