{{- if .Values.metrics.podMonitor }}
{{- $server := list . "server" -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "disco.name" . }}
  labels: {{- merge (include "disco.labels" $server | fromYaml) (.Values.metrics.podMonitorLabels | default dict) | toYaml | nindent 4 }}
spec:
  # The job gets the release's name, since the alerts take a job for one cluster.
  jobLabel: app.kubernetes.io/instance
  selector:
    matchLabels: {{- include "disco.selector" $server | nindent 6 }}
  podMetricsEndpoints:
    - {port: http, path: /metrics}
{{- end }}
