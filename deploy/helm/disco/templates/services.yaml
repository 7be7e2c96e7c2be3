{{- $name := include "disco.name" . }}
{{- $server := list . "server" -}}
# Where clients start.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $server | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "disco.selector" $server | nindent 4 }}
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
    {{- if .Values.etcd.enabled }}
    - {name: etcd, port: 2379, targetPort: etcd}
    {{- end }}
---
# Gives each server the name that it advertises, which it needs before it is ready and while it drains.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-servers
  labels: {{- include "disco.labels" $server | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "disco.selector" $server | nindent 4 }}
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
    - {name: http, port: 7480, targetPort: http}
