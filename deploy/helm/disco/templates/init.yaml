{{- /*
`disco init` refuses a store or a ZooKeeper that holds a cluster, but cannot tell two that were lost from two new ones.
So it runs in one revision of the release, and never when a pod starts.

This is no hook: one before the install would have no ZooKeeper, and with --wait one after it would wait for the
servers, which wait for it.
*/}}
{{- if include "disco.creates" . }}
{{- $init := list . "init" -}}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "disco.name" . }}-init-{{ .Release.Revision }}
  labels: {{- include "disco.labels" $init | nindent 4 }}
spec:
  template:
    metadata: {{- include "disco.podMetadata" $init | nindent 6 }}
    spec:
      {{- include "disco.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: init
          {{- include "disco.container" . | nindent 10 }}
          command:
            - sh
            - -c
            - |
              trap 'exit 1' TERM
              if [ -e /etc/disco/next-revision/release ]; then
                  echo "a rollback has brought this Job back, so it creates nothing"
                  exit
              fi
              while true; do
                  said=$(disco init "$@" 2>&1)
                  status=$?
                  echo "$said"
                  case $said in *"the coordinator already holds cluster"*) exit 0 ;; esac
                  # 3: ZooKeeper or the store does not answer yet.
                  [ $status -eq 3 ] || exit $status
                  sleep 1
              done
            - init
          args:
            - --shards={{ int .Values.init.shards }}
            - --engine={{ .Values.init.engine }}
            - --lease={{ .Values.init.lease }}
            {{- range .Values.init.args }}
            - {{ kindIs "string" . | ternary . (int .) | quote }}
            {{- end }}
          {{- include "disco.environment" (list . dict) | nindent 10 }}
          volumeMounts:
            {{- include "disco.volumeMounts" . | trim | nindent 12 }}
            - {name: next-revision, mountPath: /etc/disco/next-revision, readOnly: true}
      volumes:
        {{- include "disco.volumes" . | trim | nindent 8 }}
        # Helm's own record of the next revision. It exists only if this one is being applied again.
        - name: next-revision
          secret:
            secretName: sh.helm.release.v1.{{ .Release.Name }}.v{{ add1 .Release.Revision }}
            optional: true
            defaultMode: 288 # 0440
{{- end }}
