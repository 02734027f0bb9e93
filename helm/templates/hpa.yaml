{{- if .Values.autoscaling.enabled }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "weir.metadata" (list . "node" "") | nindent 2 }}
spec:
  {{- include "weir.scaling" (list (include "weir.fullname" .) .Values.autoscaling) | nindent 2 }}
{{- end }}
