{{- $name := include "disco.name" . }}
{{- $server := list . "server" }}
{{- $address := printf "$(POD_NAME).%s:7400" (include "disco.domain" (list . "servers")) }}
{{- $variables := dict
  "DISCO_LISTEN" "0.0.0.0:7400"
  "DISCO_ADVERTISE" $address
  "DISCO_ENDPOINTS" $address
  "DISCO_HTTP" "0.0.0.0:7480"
  "DISCO_ETCD_LISTEN" (.Values.etcd.enabled | ternary "0.0.0.0:2379" "")
  "DISCO_LOCAL" "/var/cache/disco"
  "DISCO_MEMORY" .Values.memory
}}
{{- /* DISCO_ENDPOINTS and DISCO_TOKEN_FILE are for commands that run in the pod, such as the drain. */}}
{{- $security := dict
  "DISCO_TLS_CERT" "/etc/disco/tls/tls.crt"
  "DISCO_TLS_KEY" "/etc/disco/tls/tls.key"
  "DISCO_TLS_CA" "/etc/disco/tls/ca.crt"
  "DISCO_TLS_CLIENT_CA" (.Values.tls.clientCaSecret | empty | ternary "" "/etc/disco/client-ca/ca.crt")
  "DISCO_ACCESS_FILE" "/etc/disco/access/tokens"
  "DISCO_CLUSTER_KEY_FILE" "/etc/disco/access/cluster.key"
  "DISCO_TOKEN_FILE" "/etc/disco/access/cluster.key"
}}
{{- $variables = merge $variables (.Values.insecure | ternary (dict "DISCO_INSECURE" "true") $security) -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $server | nindent 4 }}
spec:
  replicas: {{ .Values.maintenance | ternary 0 (int .Values.replicas) }}
  serviceName: {{ $name }}-servers
  # Servers start and scale together. An update still takes one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "disco.selector" $server | nindent 6 }}
  template:
    metadata: {{- include "disco.podMetadata" $server | nindent 6 }}
    spec:
      {{- include "disco.pod" . | nindent 6 }}
      {{- include "disco.spread" $server | nindent 6 }}
      # After SIGTERM, a server gives up on its hand-over in about half a minute.
      terminationGracePeriodSeconds: {{ add .Values.stop.drainSeconds .Values.stop.lingerSeconds 60 }}
      {{- if .Values.dnsSeconds }}
      # A server that joined while its name led elsewhere would be given shards that nobody can reach.
      initContainers:
        - name: wait-for-dns
          {{- include "disco.container" . | nindent 10 }}
          command: [sh, -c, "trap 'exit 1' TERM; sleep {{ int .Values.dnsSeconds }} & wait"]
      {{- end }}
      containers:
        - name: disco
          {{- include "disco.container" . | nindent 10 }}
          # As the first process, it lets its companion report a crash.
          command: [disco, serve]
          {{- include "disco.environment" (list . $variables) | nindent 10 }}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: http, containerPort: 7480}
            {{- if .Values.etcd.enabled }}
            - {name: etcd, containerPort: 2379}
            {{- end }}
          readinessProbe:
            httpGet: {path: /ready, port: http}
            # A server is ready before its shards arrive, and the next must not go until they have.
            initialDelaySeconds: 10
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          startupProbe:
            httpGet: {path: /live, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /live, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          lifecycle:
            preStop:
              exec:
                # If the drain fails, as the last server's does, SIGTERM still hands over what it can.
                command:
                  - sh
                  - -c
                  - disco drain "$DISCO_ADVERTISE" --timeout {{ int .Values.stop.drainSeconds }}s; sleep {{ int .Values.stop.lingerSeconds }}
          volumeMounts:
            {{- include "disco.volumeMounts" . | trim | nindent 12 }}
            - {name: cache, mountPath: /var/cache/disco}
            {{- if not .Values.insecure }}
            - {name: tls, mountPath: /etc/disco/tls, readOnly: true}
            - {name: access, mountPath: /etc/disco/access, readOnly: true}
            {{- end }}
            {{- if .Values.tls.clientCaSecret }}
            - {name: client-ca, mountPath: /etc/disco/client-ca, readOnly: true}
            {{- end }}
      volumes:
        {{- include "disco.volumes" . | trim | nindent 8 }}
        {{- if not .Values.cache.size }}
        - {name: cache, emptyDir: {}}
        {{- end }}
        {{- if not .Values.insecure }}
        {{- include "disco.secretVolume" (list "tls" .Values.tls.secret "tls.crt" "tls.key" "ca.crt") | nindent 8 }}
        {{- include "disco.secretVolume" (list "access" .Values.access.secret "tokens" "cluster.key") | nindent 8 }}
        {{- end }}
        {{- with .Values.tls.clientCaSecret }}
        {{- include "disco.secretVolume" (list "client-ca" . "ca.crt") | nindent 8 }}
        {{- end }}
  {{- with .Values.cache.size }}
  # A cache that outlived its cluster would keep the servers of a restored one from starting.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete, whenScaled: Delete}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.cache.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ . }}}
  {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $server | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "disco.selector" $server | nindent 6 }}
