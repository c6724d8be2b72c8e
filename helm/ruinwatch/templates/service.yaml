apiVersion: v1
kind: Service
metadata:
  {{- include "ruinwatch.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  # Each replica shows only its own portfolios, so a client should stay with one.
  sessionAffinity: ClientIP
  selector:
    {{- include "ruinwatch.selector" . | nindent 4 }}
  ports:
    - name: http
      port: {{ int .Values.http.port }}
      targetPort: http
