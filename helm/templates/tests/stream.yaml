{{- $url := printf "ws://%s:%v%s" (include "weir.fullname" .) .Values.service.port (dig "fragments" "path" "/" .Values.config) }}
{{- /* A pod for each check, since `helm test --logs` reads only one container. */}}
{{- /* The Service spreads the viewers over the nodes, so most get the stream through a relay. */}}
{{- $checks := dict
  "status" (list "status" "--url" (include "weir.adminUrl" .))
  "test" (list "bench" "--url" $url "--viewers" "12" "--fragments" "3" "--size" "50kB") }}
{{- range $check, $args := $checks }}
{{- $needsAuthority := and (eq $check "status") ($.Values.admin).tlsSecret }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "weir.metadata" (list $ "test" (print "-" $check)) | nindent 2 }}
  annotations:
    helm.sh/hook: test
    # An uninstall leaves a hook's pod behind.
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
    helm.sh/hook-output-log-policy: hook-failed
spec:
  {{- include "weir.podBasics" $ | nindent 2 }}
  restartPolicy: Never
  containers:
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
        {{- if $needsAuthority }}
        - { name: SSL_CERT_FILE, value: /etc/weir/admin-ca/ca.crt }
        {{- end }}
        {{- with $.Values.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      resources:
        requests: { cpu: 50m, memory: 32Mi }
        limits: { memory: 128Mi }
      securityContext:
        {{- toYaml $.Values.securityContext | nindent 8 }}
  {{- if $needsAuthority }}
      volumeMounts:
        - { name: admin-ca, mountPath: /etc/weir/admin-ca, readOnly: true }
  volumes:
    {{- include "weir.adminAuthority" $ | nindent 4 }}
  {{- end }}
{{- end }}
