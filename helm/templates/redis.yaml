{{- if eq (include "weir.redisKind" .) "own" }}
{{- /* Kubernetes would wait five minutes for a host that is lost, and Redis has nothing there to wait for. */}}
{{- $tolerations := .Values.tolerations }}
{{- range list "unreachable" "not-ready" }}
{{- $tolerations = prepend $tolerations (dict "key" (print "node.kubernetes.io/" .) "operator" "Exists" "effect" "NoExecute" "tolerationSeconds" 0) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" (list . "redis" "-redis") | nindent 2 }}
spec:
  replicas: 1
  # Two at once would split the directory.
  strategy: { type: Recreate }
  selector:
    matchLabels:
      {{- include "weir.selector" (list . "redis") | nindent 6 }}
  template:
    metadata:
      # No version labels: upgrading weir must not restart Redis.
      labels:
        {{- include "weir.selector" (list . "redis") | nindent 8 }}
    spec:
      {{- include "weir.podBasics" (dict "Values" (set (deepCopy .Values) "tolerations" $tolerations)) | nindent 6 }}
      containers:
        - name: redis
          image: "{{ .Values.redis.image.repository }}:{{ .Values.redis.image.tag }}"
          imagePullPolicy: {{ .Values.redis.image.pullPolicy }}
          command: [redis-server]
          args: [--port, "6379", --save, "", --requirepass, $(REDIS_PASSWORD)]
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ include "weir.redisSecretName" . }}, key: password }
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
          livenessProbe:
            tcpSocket: { port: redis }
          resources:
            {{- toYaml .Values.redis.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "weir.metadata" (list . "redis" "-redis") | nindent 2 }}
spec:
  selector:
    {{- include "weir.selector" (list . "redis") | nindent 4 }}
  ports:
    - { name: redis, port: 6379, targetPort: redis }
{{- end }}
