<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model>
    <listOfParameters>
      <parameter id="t" value="1" constant="false"/>
    </listOfParameters>
  </model>
</sbml>
<!--
# expect: it is named `t_`
-->
