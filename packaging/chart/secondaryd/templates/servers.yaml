{{- $secret := required "set secretName to a Secret that has fleet-key and cookie-secret" .Values.secretName }}
{{- if hasKey .Values.distribution "replicas" }}
{{- fail "distribution.replicas cannot be set: there are always two distribution servers" }}
{{- end }}
{{- range $role := list "distribution" "edge" }}
{{- $this := dict "top" $ "role" $role }}
{{- $name := include "secondaryd.name" $this }}
{{- $values := index $.Values $role }}
{{- $config := include (print "secondaryd.config." $role) $ | trim }}
{{- $isEdge := eq $role "edge" }}
{{- $http := printf "port: 8053, scheme: %s" (ternary "HTTPS" "HTTP" (not (empty $values.apiSecretName))) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "secondaryd.labels" $this | nindent 4 }}
data: {{- $config | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-pods
  labels: {{- include "secondaryd.labels" $this | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # A server becomes ready by talking to the others.
  selector: {{- include "secondaryd.selector" $this | nindent 4 }}
  ports:
    - {name: http, port: 8053, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "secondaryd.labels" $this | nindent 4 }}
spec:
  maxUnavailable: {{ ternary $.Values.edge.maxUnavailable 1 $isEdge }}
  selector:
    matchLabels: {{- include "secondaryd.selector" $this | nindent 6 }}
---
apiVersion: apps/v1
kind: {{ ternary "Deployment" "StatefulSet" $isEdge }}
metadata:
  name: {{ $name }}
  labels: {{- include "secondaryd.labels" $this | nindent 4 }}
spec:
  {{- if $isEdge }}
  {{- if not $values.autoscaling.enabled }}
  replicas: {{ $values.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}  # An old edge goes only once a new one has the zones.
  {{- else }}
  replicas: 2
  serviceName: {{ $name }}-pods
  podManagementPolicy: Parallel
  {{- end }}
  minReadySeconds: 5
  selector:
    matchLabels: {{- include "secondaryd.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{- include "secondaryd.labels" $this | nindent 8 }}
      annotations:
        checksum/config: {{ sha256sum $config | quote }}
        {{- with $values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add $.Values.drainSeconds 30 }}
      imagePullSecrets: {{ toJson $.Values.image.pullSecrets }}
      nodeSelector: {{ toJson $values.nodeSelector }}
      tolerations: {{ toJson $values.tolerations }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "secondaryd.selector" $this | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10053
        runAsGroup: 10053
        fsGroup: 10053
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: secondaryd
          image: {{ $.Values.image.repository }}:{{ $.Values.image.tag | default $.Chart.AppVersion }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: [run]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: SECONDARYD_CONFIG
              value: /etc/secondaryd/{{ ternary "config" "$(POD_NAME)" $isEdge }}.toml
            - name: FLEET_KEY
              valueFrom: {secretKeyRef: {name: {{ $secret | quote }}, key: fleet-key}}
            - name: COOKIE_SECRET
              valueFrom: {secretKeyRef: {name: {{ $secret | quote }}, key: cookie-secret}}
          ports:
            - {name: dns, containerPort: 5300, protocol: UDP}
            - {name: dns-tcp, containerPort: 5300, protocol: TCP}
            - {name: http, containerPort: 8053, protocol: TCP}
          # After a crash the whole store is read before anything answers. That is given an hour.
          startupProbe: {httpGet: {path: /healthz, {{ $http }}}, periodSeconds: 2, failureThreshold: 1800}
          livenessProbe: {httpGet: {path: /healthz, {{ $http }}}, timeoutSeconds: 10, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, {{ $http }}}, periodSeconds: 3, timeoutSeconds: 3}
          lifecycle:
            # A drain outlasts a restart, so the one that the last stop began must be ended.
            postStart:
              exec: {command: [sh, -c, "until secondaryd undrain; do sleep 1; done"]}
            preStop:
              exec: {command: [sh, -c, "secondaryd drain; sleep {{ $.Values.drainSeconds }}"]}
          resources: {{ toJson $values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: config, mountPath: /etc/secondaryd, readOnly: true}
            {{- if $values.filesSecretName }}
            - {name: files, mountPath: /etc/secondaryd-files, readOnly: true}
            {{- end }}
            {{- if $values.apiSecretName }}
            - {name: api, mountPath: /etc/secondaryd-api, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        {{- with $values.filesSecretName }}
        - name: files
          secret: {secretName: {{ quote . }}, defaultMode: 288}  # 0440
        {{- end }}
        {{- with $values.apiSecretName }}
        - name: api
          secret: {secretName: {{ quote . }}, defaultMode: 288}
        {{- end }}
        {{- if $isEdge }}
        - name: state
          emptyDir: {}
        {{- end }}
  {{- if not $isEdge }}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ $values.storage }}
  {{- end }}
{{- end }}
