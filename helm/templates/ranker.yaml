{{- if include "weir.ranksPods" . }}
{{- $name := printf "%s-ranker" (include "weir.fullname" .) }}
{{- $adminTls := (.Values.admin).tlsSecret }}
{{- /* A pod of its own, so that the pods which face the internet have no rights in Kubernetes. */}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" (list . "ranker" "-ranker") | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels:
      {{- include "weir.selector" (list . "ranker") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "weir.labels" (list . "ranker") | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
    spec:
      {{- set (include "weir.podBasics" . | fromYaml) "automountServiceAccountToken" true | toYaml | nindent 6 }}
      serviceAccountName: {{ $name }}
      containers:
        - name: ranker
          image: {{ include "weir.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [rank-pods, --url, {{ include "weir.adminUrl" . | quote }}]
          env:
            - { name: WEIR_ADMIN_TOKEN_FILE, value: /etc/weir/secret/token }
            - { name: WEIR_LOG_FORMAT, value: {{ dig "log" "format" "json" .Values.config | quote }} }
            - { name: SSL_CERT_FILE, value: /var/run/secrets/kubernetes.io/serviceaccount/ca.crt }
            {{- if $adminTls }}
            - { name: SSL_CERT_DIR, value: /etc/weir/admin-ca }
            {{- end }}
          resources:
            requests: { cpu: 10m, memory: 32Mi }
            limits: { memory: 128Mi }
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            - { name: secret, mountPath: /etc/weir/secret, readOnly: true }
            {{- if $adminTls }}
            - { name: admin-ca, mountPath: /etc/weir/admin-ca, readOnly: true }
            {{- end }}
      volumes:
        - name: secret
          secret:
            secretName: {{ include "weir.secretName" . }}
            items: [{ key: {{ empty .Values.existingSecret | ternary "admin-read-token" "admin-token" }}, path: token }]
        {{- if $adminTls }}
        {{- include "weir.adminAuthority" . | nindent 8 }}
        {{- end }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "weir.metadata" (list . "ranker" "-ranker") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "weir.metadata" (list . "ranker" "-ranker") | nindent 2 }}
rules:
  - { apiGroups: [""], resources: [pods], verbs: [patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "weir.metadata" (list . "ranker" "-ranker") | nindent 2 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }} }
subjects:
  - { kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace }} }
{{- end }}
