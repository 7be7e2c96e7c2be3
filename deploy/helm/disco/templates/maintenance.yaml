{{- if .Values.maintenance }}
{{- $maintenance := list . "maintenance" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "disco.name" . }}-maintenance
  labels: {{- include "disco.labels" $maintenance | nindent 4 }}
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "disco.selector" $maintenance | nindent 6 }}
  template:
    metadata: {{- include "disco.podMetadata" $maintenance | nindent 6 }}
    spec:
      {{- include "disco.pod" . | nindent 6 }}
      containers:
        - name: maintenance
          {{- include "disco.container" . | nindent 10 }}
          command: [sh, -c, "trap exit TERM; sleep infinity & wait"]
          {{- include "disco.environment" (list . dict) | nindent 10 }}
          volumeMounts: {{- include "disco.volumeMounts" . | trim | nindent 12 }}
      volumes: {{- include "disco.volumes" . | trim | nindent 8 }}
{{- end }}
