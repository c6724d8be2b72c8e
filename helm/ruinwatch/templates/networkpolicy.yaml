{{- with .Values.networkPolicy }}
{{- if .enabled }}
{{- if and $.Values.serviceMonitor.enabled (not .from) }}
{{- fail "networkPolicy.from must admit Prometheus, or the ServiceMonitor cannot scrape" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ruinwatch.metadata" $ | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "ruinwatch.selector" $ | nindent 6 }}
  policyTypes: [Ingress{{ if .egress }}, Egress{{ end }}]
  {{- with .from }}
  ingress:
    - ports:
        - {port: http, protocol: TCP}
      from:
        {{- toYaml . | nindent 8 }}
  {{- end }}
  {{- with .egress }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
