# One esubd node with its store on a volume. It needs a Secret named esub-tokens.
apiVersion: v1
kind: Service
metadata:
  # This name gives later pods ESUB_SERVICE_HOST and ESUB_SERVICE_PORT, which the clients read.
  name: esub
spec:
  selector:
    app: esubd
  ports:
    - name: http
      port: 8090
      targetPort: http
  # A node with a failing disk is not ready but still carries replies, and there is no other.
  publishNotReadyAddresses: true
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: esubd
spec:
  # More than one needs ESUB_CLUSTER: separate nodes share neither keys nor queues.
  replicas: 1
  serviceName: esub
  selector:
    matchLabels:
      app: esubd
  template:
    metadata:
      labels:
        app: esubd
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: esubd
          # Build it from the Dockerfile, and name your own registry here.
          image: registry.example/esubd:0.1.0
          ports:
            - name: http
              containerPort: 8090
          envFrom:
            - secretRef:
                name: esub-tokens
          env:
            - name: ESUB_NODE_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: ESUB_DATA
              value: /data/esubd.db
            # Well below the volume's size: a full volume stops acks too.
            - name: ESUB_DATA_MAX_BYTES
              value: 8GiB
            - name: ESUB_LOG_FORMAT
              value: json
            - name: ESUB_STATSD
              value: "off"
            # Well below the memory limit, which also has to cover connections.
            - name: ESUB_MAX_BUFFERED
              value: 256MiB
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 1Gi
          livenessProbe:
            httpGet:
              path: /ping
              port: http
          readinessProbe:
            httpGet:
              path: /ready
              port: http
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
