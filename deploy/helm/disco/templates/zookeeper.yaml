{{- if not .Values.zookeeper.hosts }}
{{- $name := print (include "disco.name" .) "-zookeeper" }}
{{- $member := list . "zookeeper" }}
{{- $values := .Values.zookeeper -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $member | nindent 4 }}
data:
  # deploy/install-zookeeper gives the reasons for these.
  zoo.cfg: |
    dataDir=/data
    clientPort=2181
    admin.enableServer=false
    quorumListenOnAllIPs=true
    tickTime=500
    syncLimit=5
    initLimit=40
    maxSessionTimeout=40000
    autopurge.purgeInterval=1
    autopurge.snapRetainCount=5
    {{- range $index, $host := include "disco.zookeeperMembers" . | splitList "," }}
    server.{{ add1 $index }}={{ $host }}:2888:3888
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $member | nindent 4 }}
spec:
  clusterIP: None
  # No member is ready until most have found each other.
  publishNotReadyAddresses: true
  selector: {{- include "disco.selector" $member | nindent 4 }}
  ports:
    - {name: client, port: 2181, targetPort: client}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $member | nindent 4 }}
spec:
  replicas: {{ int $values.replicas }}
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "disco.selector" $member | nindent 6 }}
  template:
    metadata:
      labels: {{- include "disco.selector" $member | nindent 8 }}
    spec:
      {{- include "disco.anyPod" (list . (dict "runAsUser" 1000 "runAsGroup" 1000 "fsGroup" 1000)) | nindent 6 }}
      {{- include "disco.placement" $values | nindent 6 }}
      {{- include "disco.spread" $member | nindent 6 }}
      containers:
        - name: zookeeper
          image: {{ quote $values.image }}
          resources: {{ $values.resources | default dict | toJson }}
          {{- include "disco.anyContainer" . | nindent 10 }}
          command:
            - sh
            - -ec
            - |
              expr "${POD_NAME##*-}" + 1 >/data/myid
              exec zkServer.sh start-foreground /config/zoo.cfg
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: JMXDISABLE, value: "true"}
            # Java would keep a member's old address for another 30 s.
            - name: SERVER_JVMFLAGS
              value: -Xmx256m -XX:+UseSerialGC -XX:+ExitOnOutOfMemoryError -Dsun.net.inetaddr.ttl=1
          ports:
            - {name: client, containerPort: 2181}
            - {name: quorum, containerPort: 2888}
            - {name: election, containerPort: 3888}
          readinessProbe:
            exec:
              command: [bash, -c, "exec 3<>/dev/tcp/127.0.0.1/2181 && echo srvr >&3 && grep -q ^Mode: <&3"]
            # The others must know a new member's address before the next one goes. Not by minReadySeconds, which neither
            # a disruption budget nor a parallel StatefulSet waits for.
            initialDelaySeconds: {{ int .Values.dnsSeconds }}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: client}
            initialDelaySeconds: 60
            periodSeconds: 20
            timeoutSeconds: 5
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ $values.size }}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $member | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "disco.selector" $member | nindent 6 }}
{{- if $values.networkPolicy }}
---
# ZooKeeper's members take each other on trust, and its traffic is not encrypted.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "disco.labels" $member | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "disco.selector" $member | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "disco.selector" $member | nindent 14 }}
    - from:
        - podSelector:
            matchLabels: {{- omit (include "disco.selector" $member | fromYaml) "app.kubernetes.io/component" | toYaml | nindent 14 }}
      ports: [{port: 2181}]
{{- end }}
{{- end }}
