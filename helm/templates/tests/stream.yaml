{{- $name := include "weir.fullname" . }}
{{- $url := printf "ws://%s:%v%s" $name .Values.service.port (dig "fragments" "path" "/" .Values.config) }}
{{- $checks := dict
  "status" (list "status" "--url" (printf "http://%s-admin:9090" $name))
  "stream" (list "bench" "--url" $url "--viewers" "12" "--fragments" "3" "--size" "50kB") }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "weir.metadata" (list . "test" "-test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- include "weir.podBasics" . | nindent 2 }}
  restartPolicy: Never
  # The Service spreads the viewers over the nodes, so most get the stream through a relay.
  containers:
    {{- range $check, $args := $checks }}
    - name: {{ $check }}
      image: {{ include "weir.image" $ | quote }}
      imagePullPolicy: {{ $.Values.image.pullPolicy }}
      args: {{ toJson $args }}
      env:
        - name: WEIR_SECRET
          valueFrom:
            secretKeyRef: { name: {{ include "weir.secretName" $ }}, key: secret }
        - name: WEIR_ADMIN_TOKEN
          valueFrom:
            secretKeyRef: { name: {{ include "weir.secretName" $ }}, key: admin-token }
        {{- with $.Values.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      resources:
        requests: { cpu: 50m, memory: 32Mi }
        limits: { memory: 128Mi }
      securityContext:
        {{- toYaml $.Values.securityContext | nindent 8 }}
    {{- end }}
